import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from estimator.rls.literal import PublishedRls, duplication_matrix, transformation_matrix, ve, vech
from estimator.rls.recursion import PRIOR_WEIGHT, Rls

repeatable = settings(derandomize=True, deadline=None, max_examples=12, database=None, phases=[Phase.generate])
seeds, sizes = st.integers(0, 2**32 - 1), st.integers(2, 7)


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_admittance(rng, n, laplacian):
    lines = np.triu(gaussian(rng, n, n), 1)
    lines += lines.T
    return np.diag(lines.sum(1) + (0 if laplacian else gaussian(rng, n))) - lines


def samples(rng, y, count, spread=0.05, noise=1e-3):
    v = 1 + spread * gaussian(rng, count, len(y))
    return v, v @ y + noise * gaussian(rng, *v.shape)


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def published(v, i, **options):
    reference = PublishedRls(v.shape[1], **options)
    for sample in zip(v, i, strict=True):
        reference.update(*sample)
    return reference


@repeatable
@given(seeds, sizes)
def test_d_and_t_rebuild_a_laplacian_from_its_lines(seed, n):
    y = random_admittance(np.random.default_rng(seed), n, laplacian=True)
    assert np.allclose(transformation_matrix(n) @ ve(y), vech(y))
    assert np.allclose(duplication_matrix(n) @ vech(y), y.ravel(order="F"))


def test_t_is_that_of_the_papers_four_bus_example():
    t = transformation_matrix(4).toarray()
    assert t[[0, 4, 7, 9]].tolist() == [[1, 1, 1, 0, 0, 0], [1, 0, 0, 1, 1, 0], [0, 1, 0, 1, 0, 1], [0, 0, 1, 0, 1, 1]]
    assert (t[[1, 2, 3, 5, 6, 8]] == -np.eye(6)).all()


@repeatable
@given(seeds, sizes, st.booleans(), st.floats(0.7, 0.85), st.integers(1, 40))
def test_the_compact_form_equals_the_published_recursion_once_the_prior_has_faded(seed, n, laplacian, fade, batches):
    rng = np.random.default_rng(seed)
    v, i = samples(rng, random_admittance(rng, n, laplacian), 130)
    rls = Rls(n, laplacian=laplacian, forgetting=fade)
    for batch in np.array_split(np.arange(len(v)), batches):
        rls.update(v[batch], i[batch])
    assert distance(rls.admittance(), published(v, i, laplacian=laplacian, forgetting=fade).admittance()) < 1e-9


@repeatable
@given(seeds, sizes, st.booleans(), st.floats(0.7, 1), st.integers(0, 12))
def test_given_the_same_prior_the_two_agree_from_the_first_sample(seed, n, laplacian, fade, count):
    rng = np.random.default_rng(seed)
    record = random_admittance(rng, n, laplacian)
    v, i = samples(rng, random_admittance(rng, n, laplacian), count)
    rls = Rls(n, laplacian=laplacian, forgetting=fade, start=record)
    rls.update(v, i)
    expansion = PublishedRls(n, laplacian=laplacian, forgetting=1).expansion.toarray()
    frobenius = np.linalg.inv(PRIOR_WEIGHT * expansion.T @ expansion)
    reference = published(
        v, i, laplacian=laplacian, forgetting=fade, x0=(ve if laplacian else vech)(record), z0=frobenius
    )
    assert distance(rls.parameters()[1], reference.x) < 1e-7
    assert distance(rls.information_matrix(), np.linalg.inv(reference.z)) < 1e-7


@repeatable
@given(seeds, st.integers(3, 6), st.booleans(), st.floats(0.85, 0.95))
def test_lemma_2_holds_for_the_recursion_from_any_start(seed, n, laplacian, fade):
    """Without noise x̃ᴴ Z₀⁻¹ x̃ never exceeds its first value, and x̃ vanishes where the voltages move."""
    rng = np.random.default_rng(seed)
    y, excited = random_admittance(rng, n, laplacian), gaussian(rng, n - 2, n)
    x = (ve if laplacian else vech)(y)
    root = gaussian(rng, len(x), len(x))
    z0, x0 = root @ root.conj().T + np.eye(len(x)), 10 * gaussian(rng, len(x))
    reference = PublishedRls(n, laplacian=laplacian, forgetting=fade, x0=x0, z0=z0)

    def weighted_error():
        return np.vdot(reference.x - x, np.linalg.solve(z0, reference.x - x)).real

    first, first_excited = weighted_error(), np.linalg.norm(excited @ (reference.admittance() - y))
    for v in gaussian(rng, round(np.log(1e-5) / np.log(fade)), n - 2) @ excited:
        reference.update(v, y @ v)
        assert weighted_error() <= first * (1 + 1e-9)
    assert np.linalg.norm(excited @ (reference.admittance() - y)) < 1e-5 * first_excited
    assert distance(reference.admittance(), y) > 1e-3


@repeatable
@given(seeds, st.integers(3, 7), st.booleans())
def test_lemma_2_holds_for_the_compact_form_however_long_it_runs(seed, n, laplacian):
    rng = np.random.default_rng(seed)
    y, start, excited = *(random_admittance(rng, n, laplacian) for _ in range(2)), gaussian(rng, n - 2, n)
    rls = Rls(n, laplacian=laplacian, forgetting=0.8, start=start)
    for count in (1, 1, 3, 10, 100, 5000):
        v = 0.05 * gaussian(rng, count, n - 2) @ excited
        rls.update(v, v @ y)
        assert np.linalg.norm(rls.admittance() - y) <= np.linalg.norm(start - y) * (1 + 1e-9)
    assert distance(excited @ rls.admittance(), excited @ y) < 1e-9


@pytest.mark.parametrize("laplacian", [False, True])
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_voltages_that_excite_nothing_new_do_not_wind_up(rank, laplacian):
    rng = np.random.default_rng(rank)
    y, shapes = random_admittance(rng, 6, laplacian), 1 + 0.05 * gaussian(rng, rank, 6)
    rls = Rls(6, laplacian=laplacian, forgetting=0.8)
    for _ in range(100):
        v = (rng.dirichlet(np.ones(rank), 100) if rank else np.zeros((100, 0))) @ shapes
        rls.update(v, v @ y + 1e-4 * gaussian(rng, 100, 6))
    assert np.linalg.norm(rls.admittance()) < 2 * np.linalg.norm(y)
    assert np.isfinite(rls.information_matrix()).all()


def test_a_million_samples_leave_the_estimate_of_the_last_few_hundred():
    rng = np.random.default_rng(1)
    y = random_admittance(rng, 4, laplacian=True)
    v, i = samples(rng, y, 1000)
    rls = Rls(4, laplacian=True, forgetting=0.8)
    for _ in range(1000):
        rls.update(v, i)
    assert distance(rls.admittance(), published(v[-200:], i[-200:], laplacian=True, forgetting=0.8).admittance()) < 1e-9


def test_a_three_phase_laplacian_is_the_least_squares_fit_with_no_current_from_any_one_phase():
    rng = np.random.default_rng(2)
    groups = np.array([0, 1, 2, 0, 1, 2, 1])
    v, i = gaussian(rng, 2, 30, 7)
    rls = Rls(7, laplacian=True, forgetting=1, groups=groups)
    rls.update(v, i)
    pairs, x = rls.parameters()
    drop = np.eye(7) - np.eye(7)[groups]
    shapes = np.array([(np.outer(drop[a], drop[b]) + np.outer(drop[b], drop[a])) / (1 + (a == b)) for a, b in pairs])
    regressor = np.concatenate([(shapes @ sample).T for sample in v])
    assert len(x) == 10
    assert np.allclose(rls.admittance() @ np.eye(3)[groups], 0)
    assert distance(x, np.linalg.lstsq(regressor, i.ravel())[0]) < 1e-4
    assert distance(rls.information_matrix(), regressor.conj().T @ regressor) < 1e-4


def test_new_records_and_a_restart_keep_what_was_learnt():
    rng = np.random.default_rng(3)
    y, record = (random_admittance(rng, 5, laplacian=False) for _ in range(2))
    v, i = samples(rng, y, 8)
    first, restarted = (Rls(5, laplacian=False, forgetting=0.8) for _ in range(2))
    first.update(v[:3], i[:3])
    restarted.load_arrays(first.to_arrays())
    restarted.set_start(record)
    restarted.update(v[3:], i[3:])
    unbroken = Rls(5, laplacian=False, forgetting=0.8, start=record)
    unbroken.update(v, i)
    assert distance(restarted.admittance(), unbroken.admittance()) < 1e-10


@pytest.mark.parametrize(("v", "cause"), [([1, np.nan, 1], "finite"), ([1, 1], "3 values")])
def test_a_bad_sample_is_refused_and_changes_nothing(v, cause):
    rls = Rls(3, laplacian=False, forgetting=0.8)
    rls.update(np.ones(3), np.ones(3))
    before = rls.admittance()
    with pytest.raises(ValueError, match=cause):
        rls.update(np.array(v), np.ones(3))
    assert (rls.admittance() == before).all()
