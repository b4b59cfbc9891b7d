import pytest
from tests.node.security.owners import Owners

from dasdec.node import limits


@pytest.fixture
def owners(plant, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(limits, "TLS_POLL_S", 0.02)
    monkeypatch.setattr(limits, "LAST_REDIAL_S", 0.1)
    caplog.set_level("INFO", "dasdec.node")
    return Owners(plant, tmp_path, caplog)


@pytest.fixture
async def joined(owners):
    owners.enrol_all()
    await owners.tree.start()
    await owners.tree.settled()
    return owners
