import os

# Before NumPy loads. Tests run side by side with servers, and threads of BLAS would only fight them for the cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# The tests start many interpreters, each of which would otherwise compile every module anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest


@pytest.fixture(scope="session")
def shared_service(tmp_path_factory):
    """A real `ybus serve` with its own Redis and no tokens. Give each feeder a name of its own."""
    from tests.servers import Service

    with Service(tmp_path_factory.mktemp("service")) as service:
        yield service


@pytest.fixture(scope="session")
def service_url(shared_service):
    return shared_service.url
