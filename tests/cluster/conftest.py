from contextlib import ExitStack
from uuid import uuid4

import pytest
from members import open_member, start_etcd_and_get_url


@pytest.fixture(scope="module")
def etcd_url():
    with ExitStack() as cleanup:
        yield start_etcd_and_get_url(cleanup)


@pytest.fixture
def join_cluster(etcd_url):
    """A function that opens another member of this test's cluster."""
    name = uuid4().hex
    return lambda: open_member("--etcd", etcd_url, "--cluster", name)
