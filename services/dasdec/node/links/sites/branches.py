"""What lies beneath the children at other sites. Each site says that for itself, and its word outranks the document.

A datacenter passes what it has learned on to its parent, and keeps it on disk beside its store: after a restart it
must know whose services it holds, though their site be out of reach.
"""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.errors import quote
from dasdec.node.links.vetting import is_name
from dasdec.v1 import sites_pb2 as pb

FILE_NAME = "branches.json"
_MEMBER_FRAMING_BYTES = 9


class Member(NamedTuple):
    name: str
    parent: str
    site: str  # empty if it is its parent's


Branches = Mapping[str, tuple[Member, ...]]  # by the datacenter at the top of each
Learned = Mapping[str, Branches]  # by the child that told of them


class Clash(NamedTuple):
    """A member that cannot be where its branch has it, and is left out with all beneath it."""

    child: str
    site: str
    detail: str


def tops(config: NodeConfig, descendants: Iterable[str]) -> list[str]:
    """Those at which other sites join this one."""
    return [
        name for name in descendants if config.is_foreign(name) and not config.is_foreign(config.local.parents[name])
    ]


def overlay(given: NodeConfig, learned: Learned) -> tuple[NodeConfig, list[Clash]]:
    """`given`, with each learned branch in place of what it lists there. Of two claims to a name, the earlier wins."""
    local, joined = given.local, set(tops(given, given.local.parents))
    heard = {
        top: members
        for child, branches in learned.items()
        for top, members in branches.items()
        if top in joined and local.routes[top] == child
    }
    if not heard:
        return given, []
    outdated: set[str] = set()
    for name, parent in local.parents.items():
        if parent in heard or parent in outdated:
            outdated.add(name)
    parents = {name: parent for name, parent in local.parents.items() if name not in outdated}
    sites = {name: site for name, site in given.sites.items() if name not in outdated}
    poas = [name for name in local.poas if name not in outdated and name not in heard]
    above = {sites[name] for name in (local.name, *local.ancestors)}
    clashes = []

    def size(name: str, parent: str, site: str) -> int:
        return _MEMBER_FRAMING_BYTES + len(name) + len(parent) + (0 if site == sites[parent] else len(site))

    room = limits.MAX_SHAPE_BYTES - sum(size(name, parent, sites[name]) for name, parent in parents.items())
    for top, members in heard.items():
        taken = {top}
        for name, parent, stated in (member for member in members if member.parent in taken):
            site = stated or sites[parent]
            if name in sites:
                problem = f"{name} is already a datacenter of the site {sites[name]}"
            elif site in above:
                problem = f"{name} cannot be at the site {site}, which is above it"
            elif size(name, parent, site) > room:
                problem = f"the names beneath it would then take more than {limits.MAX_SHAPE_BYTES:,} bytes"
            else:
                room -= size(name, parent, site)
                taken.add(name)
                parents[name], sites[name] = parent, site
                continue
            claim = f"the site {sites[parent]} lists {name} beneath {parent}"
            clashes.append(Clash(local.routes[top], sites[parent], f"{claim}, but for {local.name}, {problem}"))
        poas += sorted(taken - {parents[name] for name in taken})
    return replace(given, local=replace(local, parents=parents, poas=tuple(poas)), sites=sites), clashes


def within(config: NodeConfig, learned: Learned) -> Learned:
    """Just what went into `config`. To keep more would let a claim that has lost win after a restart."""
    local, joined = config.local, set(tops(config, config.local.parents))
    kept: dict[str, dict[str, tuple[Member, ...]]] = {}
    for child, branches in learned.items():
        for top, members in branches.items():
            if top in joined and local.routes[top] == child:
                taken = (each for each in members if local.parents.get(each.name) == each.parent)
                kept.setdefault(child, {})[top] = tuple(each for each in taken if local.is_within(each.name, top))
    return kept


def report(config: NodeConfig, learned: Learned) -> list[pb.Branch]:
    """For a parent at another site, the whole subtree. For one at this site, only what its document may lack."""
    local = config.local
    if local.parent and config.is_foreign(local.parent):
        wanted = [local.name]
    else:
        wanted = [top for top in tops(config, local.parents) if top in learned.get(local.routes[top], ())]
    children: dict[str, list[str]] = {}
    for name, parent in sorted(local.parents.items()) if wanted else ():
        children.setdefault(parent, []).append(name)

    def beneath(parent: str) -> Iterator[pb.BranchMember]:
        for name in children.get(parent, ()):
            site = config.sites[name]
            yield pb.BranchMember(name=name, parent=parent, site="" if site == config.sites[parent] else site)
            yield from beneath(name)

    return [pb.Branch(top=top, members=beneath(top)) for top in sorted(wanted)]


def read_report(branches: Iterable[pb.Branch], levels: int) -> Branches:
    """Raises InputError unless each is a tree of sound names, with fewer than `levels` levels beneath its top."""
    return {
        branch.top: _checked(branch.top, (Member(m.name, m.parent, m.site) for m in branch.members), levels)
        for branch in branches
    }


def _checked(top: str, members: Iterable[Member], levels: int) -> tuple[Member, ...]:
    depth, members = {top: 0}, tuple(members)
    for name, parent, site in members:
        if not is_name(name) or (site and not is_name(site)):
            raise InputError(f"{quote(site if is_name(name) else name)} is not a name")
        if name in depth or parent not in depth:
            raise InputError(f"the branch of {quote(top)} lists {name} twice, or before its parent")
        depth[name] = depth[parent] + 1
        if depth[name] >= levels:
            raise InputError(f"the branch of {quote(top)} is deeper than the {levels} levels that it has room for")
    return members


def load(directory: Path) -> Learned:
    """Raises InputError if there is a file, and it cannot be used."""
    path = directory / FILE_NAME
    try:
        return {
            child: {top: _checked(top, map(Member._make, members), len(members) + 1) for top, members in told.items()}
            for child, told in json.loads(path.read_bytes()).items()
        }
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def save(directory: Path, learned: Learned) -> None:
    """All or nothing. Raises OSError."""
    draft = directory / f"{FILE_NAME}.new"
    with draft.open("w") as file:
        json.dump(learned, file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(directory / FILE_NAME)
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
