import csv
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from ybus.cli import build_app
from ybus.refusal import Refusal
from ybus.study import experiments
from ybus.study.runs import Run, Trace, carry_out
from ybus.study.setups import DOE, OLS, RLS1, SETUPS


def test_the_metrics_are_the_papers():
    truth = np.array([[[3, 0], [0, 4j]]])
    trace = Trace(truth + np.array([[0.3, 0], [0, 0.4]]), truth, np.ones((1, 2)))
    assert trace.metrics[0] == pytest.approx([0.5, 0.4, 0.1])


def test_on_grid_t_design_beats_the_batch_fit_which_beats_the_recursion():
    doe, ols, rls = (carry_out(Run("T", method, seed=0)).metrics[-1, 2] for method in (DOE, OLS, RLS1))
    assert doe < ols < rls < 0.005


def test_the_recursion_follows_a_trip():
    trace = carry_out(Run("D", RLS1, seed=0, in_time=True, trip=True))
    true, found = np.abs(trace.truths[:, 6, 9]), np.abs(trace.estimates[:, 6, 9])
    assert true[99] > 10
    assert not true[100:].any()
    assert found[99] == pytest.approx(true[99], rel=0.02)
    assert found[-1] < 0.02 * true[99]


@pytest.mark.long
def test_the_command_writes_every_table_and_figure(tmp_path, monkeypatch):
    """Every method is stood in for by a real run of RLS1, since the whole study takes minutes."""
    traces = {}

    def quickly(study, jobs, done):
        for run in study.runs():
            cheap = replace(run, method=RLS1, loads=None, voltage_noise=0.0)
            traces[cheap] = study._traces[run] = traces.get(cheap) or carry_out(cheap)
            done()

    monkeypatch.setattr(experiments.Study, "carry_out", quickly)
    result = CliRunner().invoke(build_app(), ["study", "--out", str(tmp_path / "new"), "--seeds", "1"])
    assert result.exit_code == 0, result.exception
    written = {kind: sorted(tmp_path.glob(f"new/*.{kind}")) for kind in ("csv", "md", "png")}
    assert [len(files) for files in written.values()] == [6, 6, 7]
    assert all(imread(figure).std() > 0.05 for figure in written["png"])
    assert (tmp_path / "new/errors.md").read_text(encoding="utf-8") in result.stdout
    with (tmp_path / "new/errors.csv").open(encoding="utf-8") as file:
        rows = {(row["grid"], row["method"], row["quantity"]): row for row in csv.DictReader(file)}
    assert len(rows) == 3 * sum(len(setup.methods) for setup in SETUPS.values())
    row = rows["T", RLS1, "m_R in %"]
    assert float(row["median"]) == pytest.approx(100 * traces[Run("T", RLS1, 0)].metrics[0, 2], rel=1e-5)
    assert row["published"] == "0.097"
    with (tmp_path / "new/speed.csv").open(encoding="utf-8") as file:
        _, row, *_ = csv.DictReader(file)
    after_seven = abs(traces[Run("T", RLS1, 0, in_time=True, trip=True)].estimates[56, 1, 5])
    assert (float(row["percentile_5"]), row["published"]) == (pytest.approx(after_seven, rel=1e-5), "2.55")


def test_runs_in_another_process_give_what_they_give_in_this_one(monkeypatch):
    study, finished = experiments.Study(seeds=2), []
    runs = study.table("T", OLS)
    monkeypatch.setattr(study, "runs", lambda: runs)
    study.carry_out(jobs=1, done=lambda: finished.append(True))
    assert len(finished) == 2
    assert study.metrics(runs) == pytest.approx(np.array([carry_out(run).metrics for run in runs]))


def test_an_output_that_is_a_file_is_refused_before_any_work(tmp_path):
    (tmp_path / "taken").touch()
    result = CliRunner().invoke(build_app(), ["study", "--out", str(tmp_path / "taken")])
    assert isinstance(result.exception, Refusal)
    assert "cannot make the directory" in str(result.exception)
