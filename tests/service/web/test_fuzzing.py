"""Schemathesis sends what the specification allows, and what it forbids."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.servers import Service
from tests.service.driving import Feeder

# Half of the requests go to a feeder that has learnt something, so that they get past the 404.
CONFIGURATION = """
[dictionaries.feeders]
values = ["north"]

[parameters]
"path.feeder_id" = { dictionary = "feeders", probability = 0.7 }
"query.wait" = 0
"""
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.long
def test_no_request_causes_a_server_error_or_an_undocumented_reply(tmp_path):
    (tmp_path / "schemathesis.toml").write_text(CONFIGURATION)
    with Service(tmp_path) as service:
        Feeder(service.http, name="north").declare().send(300)
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
        command += ["--checks", CHECKS, "--seed", "1", "--max-examples", "15", "--phases", "examples,fuzzing"]
        command += ["--exclude-method", "DELETE", "--suppress-health-check", "all", "--request-timeout", "60"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
    assert '"level": "error"' not in service.log()
