from contextlib import ExitStack

import pytest
from tests.compatibility.releases import FIRST, PREVIOUS, ProcessTree, install


@pytest.fixture(scope="session")
def previous(tmp_path_factory):
    return install(tmp_path_factory.mktemp("previous"), PREVIOUS)


@pytest.fixture(scope="session")
def first(tmp_path_factory):
    return install(tmp_path_factory.mktemp("first"), FIRST)


@pytest.fixture
def plant(tmp_path):
    """Makes a tree that has not started, and stops it afterwards."""
    with ExitStack() as stack:
        yield lambda spec: ProcessTree(tmp_path, spec, stack)
