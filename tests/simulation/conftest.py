import pytest
from distributed import Client

from tests.simulation.studies import local_cluster


@pytest.fixture(scope="package")
def client():
    with local_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        yield client
