import os

import pytest

from service.access import Tokens
from service.settings import CannotStart, load_settings, unknown_variables
from service.store.address import without_secrets

GRANT = '[[tokens]]\nname = "büro"\ntoken = "s3cret"\nrole = "operator"\n'


@pytest.fixture(autouse=True)
def _no_inherited_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("YBUS_")]:
        monkeypatch.delenv(name)


def test_a_flag_beats_its_variable_and_an_empty_variable_is_unset(monkeypatch):
    for name, value in {"YBUS_PORT": "9000", "YBUS_WORKERS": "3", "YBUS_TOKEN": "", "YBUS_LOG_LEVEL": "INFO"}.items():
        monkeypatch.setenv(name, value)
    settings = load_settings(port=0, workers=None)
    assert (settings.port, settings.workers, settings.token, settings.log_level) == (0, 3, None, "info")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("YBUS_PORT", "eighty"),
        ("YBUS_WORKERS", "0"),
        ("YBUS_LEASE_SECONDS", "nan"),
        ("YBUS_LOG_LEVEL", "loud"),
        ("YBUS_TOKENS_FILE", "/no/such/file"),
        ("YBUS_TLS_CERT", __file__),
        ("YBUS_REDIS", "http://:s3cret@localhost"),
        ("YBUS_REDIS", "redis://user:s3cret"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_quoted(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(CannotStart, match=name) as refusal:
        load_settings()
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "grid.example"])
def test_any_address_but_loopback_needs_tokens(host):
    with pytest.raises(CannotStart, match="needs tokens"):
        load_settings(host=host)
    assert load_settings(host=host, token="s3cret").host == host


def test_a_misspelt_variable_is_noticed(monkeypatch):
    monkeypatch.setenv("YBUS_TOKN", "x")
    monkeypatch.setenv("YBUS_URL", "x")
    assert unknown_variables() == ["YBUS_TOKN"]


def test_a_redis_url_is_logged_without_its_password():
    assert without_secrets("rediss://me:s3cret@db:6380/2?password=s3cret") == "rediss://db:6380/2"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_tokens_file_may_be_saved_by_any_editor(tmp_path, encoding):
    (path := tmp_path / "tokens.toml").write_bytes(GRANT.replace("\n", "\r\n").encode(encoding))
    caller = Tokens(load_settings(tokens_file=path)).identify("Bearer s3cret")
    assert (caller.name, caller.role) == ("büro", "operator")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "tokens"),
        (GRANT.replace("operator", "boss"), "role"),
        (GRANT + 'feeder = ["north"]', "feeder"),
        (GRANT.replace("s3cret", "s3cret with spaces"), "no spaces"),
        (GRANT.replace("s3cret", ""), "no spaces"),
        (GRANT * 2, "same token"),
        (GRANT.replace('"s3cret"', "s3cret"), "line 3"),
    ],
)
def test_a_faulty_tokens_file_is_refused_without_quoting_a_token(tmp_path, text, cause):
    (path := tmp_path / "tokens.toml").write_text(text)
    with pytest.raises(CannotStart, match=cause) as refusal:
        Tokens(load_settings(tokens_file=path))
    assert "s3cret" not in str(refusal.value)
