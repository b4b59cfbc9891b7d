"""Builds the tree of a topology, and checks that it is one."""

from collections.abc import Sequence
from itertools import accumulate
from operator import mul

import networkx as nx

from dasdec.model.errors import InputError
from dasdec.model.spec import MAX_DATACENTERS, MAX_LEVELS, DatacenterSpec, FatTree

DEFAULT_SITE = "default"


def generate(fat_tree: FatTree) -> list[DatacenterSpec]:
    """The root is `cloud`, the leaves are `poa-N`, and those between are `lLEVEL-N`."""
    size = 1 + sum(accumulate(fat_tree.fanouts, mul))
    if size > MAX_DATACENTERS:
        raise InputError(f"spec.fatTree: it has {size:,} datacenters, and the limit is {MAX_DATACENTERS:,}")
    row = [DatacenterSpec(name="cloud")]
    entries = list(row)
    for depth, fanout in enumerate(fat_tree.fanouts, 1):
        level = fat_tree.levels - 1 - depth
        prefix = f"l{level}" if level else "poa"
        row = [DatacenterSpec(name=f"{prefix}-{i}", parent=row[i // fanout].name) for i in range(len(row) * fanout)]
        entries += row
    return entries


def levels(entries: Sequence[DatacenterSpec]) -> dict[str, int]:
    """Each datacenter's level, with every parent before its children."""
    graph = _checked_graph(entries)
    by_name = {entry.name: entry for entry in entries}
    downward = list(nx.topological_sort(graph))
    site = sites([by_name[name] for name in downward])
    level: dict[str, int] = {}
    for name in reversed(downward):
        least = max((level[child] + 1 for child in graph.successors(name)), default=0)
        given, parent = by_name[name].level, by_name[name].parent
        level[name] = least if given is None else given
        joins = parent is not None and site.get(name) != site.get(parent)  # its own site may list its children
        if least == 0 and given and not joins:
            raise InputError(f"spec.datacenters: {name!r} has no children, so it is a PoA and its level must be 0")
        if level[name] < least:
            raise InputError(f"spec.datacenters: {name!r} has level {given}, but its children need at least {least}")
        if level[name] >= MAX_LEVELS:
            raise InputError(f"spec.datacenters: {name!r} is above the limit of {MAX_LEVELS} levels")
    return {name: level[name] for name in downward}


def sites(downward: Sequence[DatacenterSpec]) -> dict[str, str]:
    """Each datacenter's site, or nothing if none names one. Every parent must come before its children."""
    if not any(entry.site for entry in downward):
        return {}
    above: dict[str | None, tuple[str, ...]] = {None: ()}  # the sites from the root down to each datacenter
    for entry in downward:
        path = above[entry.parent]
        site = entry.site or (path[-1] if path else DEFAULT_SITE)
        if site in path[:-1]:
            raise InputError(
                f"spec.datacenters: {entry.name!r} is at the site {site}, beneath {path[-1]}, which is beneath {site}; "
                "give it a site of its own"
            )
        above[entry.name] = path if site in path else (*path, site)
    return {entry.name: above[entry.name][-1] for entry in downward}


def _checked_graph(entries: Sequence[DatacenterSpec]) -> "nx.DiGraph[str]":
    graph: nx.DiGraph[str] = nx.DiGraph()
    for index, entry in enumerate(entries):
        if entry.name in graph:
            raise InputError(f"spec.datacenters[{index}].name: {entry.name!r} is listed twice")
        graph.add_node(entry.name)
    for index, entry in enumerate(entries):
        if entry.parent is None:
            continue
        if entry.parent not in graph:
            raise InputError(f"spec.datacenters[{index}].parent: {entry.name!r} has an unknown parent {entry.parent!r}")
        graph.add_edge(entry.parent, entry.name)
    if not nx.is_directed_acyclic_graph(graph):
        cycle = next(nx.simple_cycles(graph))
        raise InputError(f"spec.datacenters: the parents form a cycle: {_some([*cycle, cycle[0]], ' -> ')}")
    roots = [entry.name for entry in entries if entry.parent is None]
    if len(roots) > 1:
        raise InputError(f"spec.datacenters: a tree has one root, but these have no parent: {_some(roots, ', ')}")
    return graph


def _some(names: list[str], separator: str) -> str:
    return separator.join(names if len(names) <= 8 else [*names[:8], "..."])
