"""Draws the changes that an owner might make to a topology."""

from collections.abc import Callable, Sequence
from random import Random
from typing import Any

from dasdec.model.topology import Topology

APPLICATION = "app"

Spec = dict[str, Any]
Edit = Callable[[Random, Topology, Spec], None]


def edited(rng: Random, topology: Topology, edits: Sequence[Edit]) -> Topology:
    for edit in edits:
        spec = topology.spec.model_dump(by_alias=True, exclude_none=True)
        edit(rng, topology, spec)
        topology = Topology.from_spec(spec, interim=True)
    return topology


def _fresh(rng: Random, prefix: str) -> str:
    return f"{prefix}{rng.getrandbits(32):x}"


def _add_branch(rng: Random, topology: Topology, spec: Spec) -> None:
    """A long branch raises its ancestors' levels, and one beneath a PoA makes it a PoA no longer."""
    parent = rng.choice([name for name in topology.level if topology.children[name] or rng.random() < 0.1])
    for _ in range(rng.choice((1, 1, 1, 2, 3))):
        spec["datacenters"].append({"name": (name := _fresh(rng, "n")), "parent": parent, "cpu": rng.choice((2, 4))})
        parent = name


def remove_branch(rng: Random, topology: Topology, spec: Spec) -> None:
    tops = [name for name, parent in topology.parent.items() if parent and len(topology.children[parent]) > 1]
    gone = set(topology.subtree(rng.choice(tops))) if tops else set()
    spec["datacenters"] = [entry for entry in spec["datacenters"] if entry["name"] not in gone]


def _move_branch(rng: Random, topology: Topology, spec: Spec) -> None:
    entry = rng.choice([entry for entry in spec["datacenters"] if "parent" in entry])
    inside = set(topology.subtree(entry["name"]))
    entry["parent"] = rng.choice([name for name in topology.level if topology.children[name] and name not in inside])


def _resize(rng: Random, _: Topology, spec: Spec) -> None:
    for entry in rng.sample(spec["datacenters"], 2):
        entry["cpu"] = rng.choice((0, 1, 2, 4, 8))
        if entry.get("resources"):
            entry["resources"]["memory"] = f"{rng.choice((0, 1, 4))}Gi"


def _drain(rng: Random, _: Topology, spec: Spec) -> None:
    rng.choice(spec["datacenters"])["draining"] = True


def _add_class(rng: Random, _: Topology, spec: Spec) -> None:
    spec["serviceClasses"].append(rng.choice(spec["serviceClasses"]) | {"name": _fresh(rng, "c")})


def rename_class(rng: Random, _: Topology, spec: Spec) -> None:
    rng.choice(spec["serviceClasses"])["name"] = _fresh(rng, "c")


def _change_class(rng: Random, _: Topology, spec: Spec) -> None:
    entry, levels = rng.choice(spec["serviceClasses"]), rng.randint(1, 4)
    entry |= {"cpu": [rng.choice((1, 2))] * levels, "cost": sorted(rng.sample(range(1000), levels), reverse=True)}


def _change_workload(rng: Random, _: Topology, spec: Spec) -> None:
    entry = rng.choice(spec["serviceClasses"])
    entry["workload"] = None if entry.get("workload") else {"command": ["serve"]}


def _change_settings(rng: Random, _: Topology, spec: Spec) -> None:
    spec["migrationCost"] = rng.choice((0, 60, 600))
    spec["protocol"] |= {"algorithm": rng.choice(("dasdec", "dasdec-paper")), "hostGrace": rng.choice(("500ms", "3s"))}


def name_application(_: Random, __: Topology, spec: Spec) -> None:
    for entry in spec["serviceClasses"]:
        entry["application"] = APPLICATION


def make_roomy(_: Random, topology: Topology, spec: Spec) -> None:
    """Ends every drain, and gives each datacenter room for whatever it may hold."""
    resources = {name: 2**50 for entry in topology.classes.values() for name in entry.resources}
    for entry in spec["datacenters"]:
        entry |= {"draining": False, "cpu": 1000, "resources": resources}


_OF_THE_TREE = (_add_branch, remove_branch, _resize)
_OF_CLASSES = (_add_class, rename_class, _change_class, _change_workload)
EDITS = (*_OF_THE_TREE, *_OF_THE_TREE, _move_branch, _drain, *_OF_CLASSES, _change_settings)
