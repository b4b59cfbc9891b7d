"""What the two ends of a link between sites must agree on, and the words for how they differ."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from dasdec.model.node_config import NodeConfig
from dasdec.model.quantities import spell
from dasdec.node.links.disagreement import Disagreement
from dasdec.v1.sites_pb2 import Ancestor, ClassTerms, Terms

REASONS = ("topology", "shape", "classes", "settings")
_MOST_NAMED = 4
_LEVEL_OF = "the level of"


class _Difference(NamedTuple):
    reason: str
    subject: str
    above: str  # as the parent has it
    below: str


def offered(config: NodeConfig) -> Terms:
    """What a datacenter tells its parent."""
    local = config.local
    if local.parent and config.is_foreign(local.parent):
        return _terms(config, local.name, dict(local.ancestors))
    return Terms(site=config.site or "")


def expected(config: NodeConfig, child: str) -> Terms:
    """What a datacenter would hear from that child if one document served both."""
    local = config.local
    return _terms(config, child, {local.name: local.level, **local.ancestors})


def _terms(config: NodeConfig, child: str, ancestors: dict[str, int]) -> Terms:
    local = config.local
    return Terms(
        site=config.sites.get(child, ""),
        ancestors=[
            Ancestor(name=name, level=level, site=config.sites.get(name, "")) for name, level in ancestors.items()
        ],
        classes=[
            ClassTerms(
                name=name,
                cpu=entry.cpu,
                cost=entry.cost,
                priority=entry.priority,
                resources=entry.resources,
                has_workload=bool(entry.workload),
                closed=entry.closed,
                has_state=bool(entry.state),
                never_traded=not entry.trades,
            )
            for name, entry in sorted(local.classes.items())
        ],
        algorithm=local.settings.algorithm,
        migration_cost=local.migration_cost,
        trade_horizon_s=local.settings.trade_horizon_s,
        lease_s=local.settings.lease_s,
    )


def compare(config: NodeConfig, child: str, heard: Terms) -> Disagreement | None:
    """At the parent."""
    differences = _differences(child, expected(config, child), heard)
    if found := list(islice(differences, _MOST_NAMED)):
        parent = config.local.name
        clauses = [f"{each.subject} is {each.above} for {parent} and {each.below} for {child}" for each in found]
        if more := sum(1 for _ in differences):
            clauses.append(f"and {more} more")
        if any(each.subject.startswith(_LEVEL_OF) for each in found):
            clauses.append("each counts levels from the leaves that it lists, so state `level` in both")
        return Disagreement(found[0].reason, f"the documents of {parent} and {child} differ: {'; '.join(clauses)}")
    return None


def _differences(child: str, above: Terms, below: Terms) -> Iterator[_Difference]:
    pairs = [("shape", f"the site of {child}", above.site or "none", below.site or "none")]
    if below.ancestors:
        pairs += [*_shapes(child, above, below), *_classes(above, below), *_settings(above, below)]
    else:
        parent = above.ancestors[0]
        pairs.append(("shape", f"the site of {parent.name}", parent.site or "none", below.site or "none"))
    return (_Difference(*pair) for pair in pairs if pair[2] != pair[3])


_Pairs = Iterator[tuple[str, str, str, str]]


def _shapes(child: str, above: Terms, below: Terms) -> _Pairs:
    first, second = (" -> ".join(each.name for each in terms.ancestors) for terms in (above, below))
    yield "shape", f"the path from {child} to the root", first, second
    if first == second:
        for ours, theirs in zip(above.ancestors, below.ancestors, strict=False):
            yield "shape", f"{_LEVEL_OF} {ours.name}", str(ours.level), str(theirs.level)
            yield "shape", f"the site of {ours.name}", ours.site or "none", theirs.site or "none"


def _classes(above: Terms, below: Terms) -> _Pairs:
    ours, theirs = ({entry.name: entry for entry in terms.classes} for terms in (above, below))
    for name in sorted(ours.keys() | theirs.keys()):
        if name in ours and name in theirs:
            for (field, first), second in zip(_fields(ours[name]).items(), _fields(theirs[name]).values(), strict=True):
                yield "classes", f"{field} of the class {name}", first, second
        elif not (ours | theirs)[name].closed:
            first, second = ("open" if name in side else "missing" for side in (ours, theirs))
            yield "classes", f"the class {name}", first, second


def _fields(entry: ClassTerms) -> dict[str, str]:
    resources = (f"{name}: {spell(name, amount)}" for name, amount in sorted(entry.resources.items()))
    return {
        "cpu": str(list(entry.cpu)),
        "cost": f"[{', '.join(map(_number, entry.cost))}]",
        "priority": str(entry.priority),
        "resources": f"{{{', '.join(resources)}}}",
        "workload": "given" if entry.has_workload else "absent",
        "state": "given" if entry.has_state else "absent",
        "trades": "false" if entry.never_traded else "true",
    }


def _settings(above: Terms, below: Terms) -> _Pairs:
    yield "settings", "protocol.algorithm", above.algorithm, below.algorithm
    yield "settings", "migrationCost", _number(above.migration_cost), _number(below.migration_cost)
    yield "settings", "protocol.tradeHorizon", _time(above.trade_horizon_s), _time(below.trade_horizon_s)
    yield "settings", "protocol.lease", _time(above.lease_s), _time(below.lease_s)


def _number(value: float) -> str:
    """Short of a double's last digits, in which a cost that is derived may differ from one that is written out."""
    return f"{value:.13g}"


def _time(seconds: float) -> str:
    return f"{_number(seconds)}s"
