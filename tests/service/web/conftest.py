import pytest

from tests.service.driving import Feeder


@pytest.fixture
def http(shared_service):
    return shared_service.http


@pytest.fixture
def feeder(http):
    """Grid T, declared to the shared service."""
    with Feeder(http) as declared:
        yield declared
