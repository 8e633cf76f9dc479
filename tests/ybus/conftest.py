import pytest

from ybus import Client


@pytest.fixture
def client(service_url):
    with Client(service_url) as client:
        yield client
