import uuid

import pytest
from typer.testing import CliRunner

from ybus.cli import build_app


@pytest.fixture
def feeder(client):
    name = f"simulated-{uuid.uuid4().hex}"
    yield name
    if name in [each["id"] for each in client.feeders()]:
        client.delete(name)


@pytest.fixture
def run(service_url):
    """Runs a command in this process, which saves starting Python, and gives its standard output."""

    def run(*arguments):
        result = CliRunner().invoke(
            build_app(), list(map(str, arguments)), env={"YBUS_URL": service_url}, catch_exceptions=False
        )
        assert result.exit_code == 0, result.output
        return result.stdout

    return run
