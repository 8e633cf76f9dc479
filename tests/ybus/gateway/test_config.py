import pytest

from ybus.gateway.config import read_config
from ybus.refusal import Refusal

TEXT = """
[service]
url = "http://127.0.0.1:8000/"
feeder = "north"

[[source]]
tcp = "[::1]:4712"
idcode = 7

[[meter]]
bus = "Mühle"
v = "V1"
"""


def config(tmp_path, text, encoding="utf-8"):
    (tmp_path / "gateway.toml").write_bytes(text.encode(encoding))
    return read_config(tmp_path / "gateway.toml")


def test_the_file_may_come_from_any_editor_and_its_keys_in_any_case(tmp_path):
    clean = config(tmp_path, TEXT)
    assert (clean.service.url, clean.source[0].tcp, clean.meter[0].v) == (
        "http://127.0.0.1:8000",
        ("::1", 4712),
        ["V1"],
    )
    shouted = TEXT.replace("service", "Service").replace("idcode", "IDCODE").replace("\n", "\r\n")
    assert config(tmp_path, shouted, "utf-16") == config(tmp_path, TEXT, "cp1252") == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("idcode", "idcod", 'source.* number 1: unknown key "idcod"; did you mean "idcode"'),
        ("idcode = 7", "", "needs the idcode"),
        ("idcode = 7", "idcode = 70000", "idcode should be less than"),
        ("idcode = 7", 'udp = "127.0.0.1:4713"', "either tcp"),
        ("idcode = 7", 'idcode = 7\ndevice = "127.0.0.1:4713"', "applies only to udp"),
        ("idcode = 7", 'idcode = 7\naccept = "all"', "accept should be 'modified'"),
        ('v = "V1"', 'id = "M1"', "either the id"),
        (":4712", "", "tcp must be a host and a port"),
        ("http://", "", "url must be such as"),
        ("http://", "http://me:secret@", "no password"),
        ('feeder = "north"', "", "feeder is required"),
        ('"north"', '"north/../south"', "feeder must be a feeder's id"),
        ('feeder = "north"', 'token = "secret"', "set YBUS_TOKEN"),
        ("[[source]]", "[source]", r"write source as a \[\[source\]\] table"),
        ('v = "V1"', "i_scale = 0", "a scale cannot be 0"),
        ('v = "V1"', "station = 1.5", "station must be a station's name"),
        ('v = "V1"', 'source = "pdc"', 'no source is named "pdc"'),
        ('"north"', "“north”", "line 4.*straight quotes"),
    ],
)
def test_a_mistake_is_refused_with_its_table_and_key(tmp_path, old, new, message):
    with pytest.raises(Refusal, match=f"gateway.toml: .*{message}") as refusal:
        config(tmp_path, TEXT.replace(old, new))
    assert "secret" not in str(refusal.value)
