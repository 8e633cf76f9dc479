import pytest

from tests.servers import SYSTEM_REDIS, RedisServer, Service


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Redis proper where it is installed, so that the scripts meet a second kind of server."""
    with RedisServer(tmp_path_factory.mktemp("redis"), binary=SYSTEM_REDIS) as running:
        yield running


@pytest.fixture(scope="module")
def service(server, tmp_path_factory):
    settings = {"lease_seconds": 1, "max_backlog_mib": 0.5, "max_feeders": 5}
    with Service(tmp_path_factory.mktemp("service"), "--redis", server.url, **settings) as running:
        yield running
