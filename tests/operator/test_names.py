"""Whatever names users pick, the operator gives each datacenter objects of its own."""

import asyncio
import json
import re
import threading

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from tests.operator.stand_in import MemoryApi
from tests.operator.trees import OPTIONS, spec
from tests.workloads.rig import launch_of

from dasdec.model.names import NAME_PATTERN
from dasdec.model.node_config import NodeConfig
from dasdec.operator import crd, naming
from dasdec.operator.manifests import CONFIG_FILE
from dasdec.operator.observed import label
from dasdec.operator.reconciler import TopologyReconciler
from dasdec.workloads.pod_manifest import pod_name

RESERVED = ["a-operator", "a-grafana"]
KINDS = ("StatefulSet", "Service", "ConfigMap", "PersistentVolumeClaim")

# Few words, and those that our own names are made of, so that names do meet.
_WORDS = st.sampled_from(["a", "a", "b", "0", "dc", "tls", "admin", "operator", "", "x" * 50])
_NAMES = st.lists(_WORDS, min_size=1, max_size=3).map("-".join).filter(re.compile(NAME_PATTERN).match)


@st.composite
def namespaces(draw):
    """Topologies with their datacenters. Some are named to spell one of the names that another may be given."""
    trees = draw(st.dictionaries(_NAMES, st.lists(_NAMES, min_size=1, max_size=3, unique=True), min_size=1, max_size=2))
    for _ in range(draw(st.integers(0, 3))):
        topology = draw(st.sampled_from(sorted(trees)))
        wanted = list(naming.candidates(topology, draw(st.sampled_from(trees[topology]))))[draw(st.integers(0, 1))]
        wanted += draw(st.sampled_from(["", "", "-0", "-tls"]))
        cut = draw(st.sampled_from([index for index, character in enumerate(wanted) if character == "-"]))
        rival, datacenter = wanted[:cut], wanted[cut + 1 :]
        if re.match(NAME_PATTERN, rival) and re.match(NAME_PATTERN, datacenter):
            trees[rival] = list(dict.fromkeys([*trees.get(rival, []), datacenter]))
    return trees


def create(api, topology, datacenters):
    root, *children = datacenters
    shape = " ".join([root, *(f"{child}<{root}" for child in children)])
    api.store({"kind": crd.KIND, "metadata": {"name": topology, "uid": f"uid-of-{topology}"}, "spec": spec(shape)})


def reconciler_of(api, **options):
    async def make():
        return TopologyReconciler(api, OPTIONS.model_copy(update=options))

    return asyncio.run(make())


def names_in(api, kind):
    """By topology and datacenter."""
    return {
        (label(live, naming.TOPOLOGY_LABEL), label(live, naming.DATACENTER_LABEL)): name
        for (its_kind, name), live in api.objects.items()
        if its_kind == kind
    }


@settings(max_examples=150)
@given(namespaces(), st.booleans())
@example({"town": ["metro", "metro-0", "metro-0-0", "z" * 63]}, True)
@example({"a-b": ["c"], "a": ["b-c", "operator", "grafana"], "5g": ["a"], "dc-5g": ["a"], "dc": ["5g-a"]}, True)
def test_no_two_things_that_are_derived_from_valid_names_collide(trees, tls):
    api = MemoryApi()
    api.schema = None  # comparing it would take most of the time
    reconciler = reconciler_of(api, reserved_names=RESERVED, tls=tls)
    for topology, datacenters in trees.items():
        create(api, topology, datacenters)
        reconciler.reconcile(topology)

    names = names_in(api, "Service")
    assert names.keys() == {(topology, name) for topology, datacenters in trees.items() for name in datacenters}
    assert all(names_in(api, kind) == names for kind in KINDS)
    assert all(re.fullmatch(r"[a-z]([-a-z0-9]{0,50}[a-z0-9])?", name) for name in names.values())
    assert not set(RESERVED) & set(names.values())
    assert sum(kind == "Secret" for kind, _ in api.objects) == tls * (len(names) + 3 * len(trees))

    pods, hosts = [f"{name}-0" for name in names.values()], set()
    for (topology, _), name in names.items():
        config = NodeConfig.from_json(api.get("ConfigMap", name)["data"][CONFIG_FILE])
        pods.append(pod_name(config, launch_of("0").row))
        for neighbour, address in config.addresses.items():
            assert address == f"{names[topology, neighbour]}.test.svc:7700"
            hosts.add(address.partition(":")[0])
    assert len(set(pods)) == len(pods)
    assert hosts.isdisjoint(pods)  # a pod resolves its own name to itself

    before = json.dumps(sorted(api.objects.items()))
    for topology in reversed(trees):
        reconciler_of(api, reserved_names=RESERVED, tls=tls).reconcile(topology)
    assert json.dumps(sorted(api.objects.items())) == before


@pytest.mark.parametrize("survivor", KINDS)
def test_a_datacenter_keeps_its_name_while_any_of_its_objects_is_left(survivor):
    api = MemoryApi()
    create(api, "a", ["operator", "grafana"])
    reconciler_of(api, reserved_names=["a-grafana"]).reconcile("a")
    before = names_in(api, "Service")
    assert before["a", "operator"] == "a-operator"
    assert before["a", "grafana"].startswith("a-grafana-")

    api.objects = {key: live for key, live in api.objects.items() if key[0] in (survivor, crd.KIND)}
    reconciler_of(api, reserved_names=["a-operator"]).reconcile("a")
    assert all(names_in(api, kind) == before for kind in KINDS)


def test_two_passes_at_once_do_not_take_the_same_name():
    class Simultaneous(MemoryApi):
        """Neither pass writes an object before the other has chosen its names."""

        both = threading.Barrier(2, timeout=60)

        def apply(self, manifest, dry_run=False):
            if manifest["kind"] == "ConfigMap":
                self.both.wait()
            return super().apply(manifest, dry_run)

    api = Simultaneous()
    create(api, "a-b", ["c"])
    create(api, "a", ["b-c"])
    reconciler = reconciler_of(api)
    passes = [threading.Thread(target=reconciler.reconcile, args=[name]) for name in ("a-b", "a")]
    for thread in passes:
        thread.start()
    for thread in passes:
        thread.join()
    assert names_in(api, "Service").keys() == {("a-b", "c"), ("a", "b-c")}
