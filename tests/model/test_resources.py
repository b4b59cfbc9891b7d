import pytest

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.quantities import parse, spell
from dasdec.model.topology import Topology

GPU = "nvidia.com/gpu"


def topology_with(needs, **changes):
    spec = {
        "leafResources": {"memory": "4Gi"},
        "datacenters": [
            {"name": "cloud"},
            {"name": "metro", "parent": "cloud", "resources": {GPU: 2}},
            {"name": "poa", "parent": "metro"},
        ],
        "serviceClasses": [{"name": "vision", "cpu": [17, 17], "cost": [544, 278], "resources": needs}],
    }
    return Topology.from_spec(spec | changes)


@pytest.mark.parametrize(
    ("quantity", "amount"),
    [
        ("512Mi", 2**29),
        ("0.5Gi", 2**29),
        (".5Gi", 2**29),
        ("129e6", 129_000_000),
        ("129M", 129_000_000),
        (1024, 1024),
        ("0.1Ki", 103),
        ("1k", 1000),
        (1e9, 10**9),
        ("2000m", 2),
    ],
)
def test_a_quantity_is_read_as_kubernetes_reads_it_and_spelt_exactly(quantity, amount):
    assert parse("memory", quantity) == amount
    assert parse("memory", spell("memory", amount)) == amount


@pytest.mark.parametrize(
    ("needs", "problem"),
    [
        ({"memory": "512MB"}, "'512MB' is not a quantity"),
        ({"memory": "512m"}, "did you mean 512Mi"),
        ({"memory": -1}, "not a quantity"),
        ({"memory": True}, "not a quantity"),
        ({"memory": None}, "not a quantity"),
        ({"memory": "1e99"}, "past the limit of 64Pi"),
        ({GPU: 0.5}, "not a whole number"),
        ({"gpu": 1}, "such as nvidia.com/gpu"),
        ({"cpu": 1}, "fields of its own"),
        ({"amd.com/gpu": 1}, "could ever host vision: it needs 1 of amd.com/gpu, and none at level 1 or below"),
        ({"memory": "12Gi"}, "it needs 12Gi of memory"),
        ({"memory": "1Gi", GPU: 1}, "has enough of cpu and memory and nvidia.com/gpu together"),
    ],
)
def test_resources_that_cannot_be_met_are_refused_with_the_cause(needs, problem):
    with pytest.raises(InputError, match=r"spec.serviceClasses\[0\]") as refusal:
        topology_with(needs)
    assert problem in str(refusal.value)


def test_an_entry_replaces_the_leaf_resources_whole():
    assert topology_with({GPU: 1}).resources == {
        "cloud": {"memory": 12 * 2**30},
        "metro": {GPU: 2},
        "poa": {"memory": 4 * 2**30},
    }


def test_a_configuration_carries_resources():
    config = NodeConfig("town", "1", topology_with({GPU: 1}).local_config("metro"), {})
    assert NodeConfig.from_json(config.to_json()) == config
