"""The file that configures a datacenter: a stored one is read whole, and a bad one is refused with its cause."""

import json
from pathlib import Path

import pytest

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology

SPEC = {
    "datacenters": [{"name": "cloud"}, {"name": "poa", "parent": "cloud"}],
    "serviceClasses": [{"name": "app", "cpu": [1, 2], "cost": [4, 2.5], "workload": {"command": ["app"]}}],
    "gateway": {"auth": "none"},
    "protocol": {"lease": "30s"},
}
STORED = Path(__file__).with_name("stored_config.json").read_text()  # from an operator that left out empty fields


def test_a_stored_configuration_is_read_whole():
    topology, addresses = Topology.from_spec(SPEC), json.loads(STORED)["addresses"]
    expected = NodeConfig("town", "uid", topology.local_config("poa"), addresses, gateway=topology.gateway("poa"))
    config = NodeConfig.from_json(STORED)
    assert (config, config.digest) == (expected, expected.digest)
    assert config.local.resources["memory"] == 0


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ('"lease_s"', '"leese_s"', "unknown field `leese_s` - at `$.site.settings`"),
        ('"level": 0', '"level": "low"', "Expected `int`, got `str` - at `$.site.level`"),
        ('"level": 0', '"level": 0, "resources": {"memory": "1Gi"}', "Expected `int`, got `str`"),
        ('"site"', '"place"', "missing required field `site`"),
        ('"auth": "none"', '"auth": "any"', "`$.gateway.auth`"),
        ('"town"', "town", "JSON is malformed"),
    ],
)
def test_a_bad_configuration_is_refused_with_its_cause(right, wrong, cause):
    with pytest.raises(InputError, match="configuration is malformed") as refusal:
        NodeConfig.from_json(STORED.replace(right, wrong))
    assert cause in str(refusal.value)
