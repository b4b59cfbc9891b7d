"""Runs any algorithm over a trace, and scores them all alike."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import get_args

from dasdec.check.audit import Audit, Score
from dasdec.model.errors import InputError
from dasdec.model.events import Event, HostChange
from dasdec.model.extras import require_research
from dasdec.model.local_config import ProtocolName
from dasdec.model.topology import Topology
from dasdec.sim.baselines import POLICIES, Policy
from dasdec.sim.baselines.driver import run_policy

PROTOCOLS: tuple[str, ...] = get_args(ProtocolName)
ALGORITHMS = (*PROTOCOLS, *POLICIES, "lbound")


@dataclass(frozen=True)
class Result:
    algorithm: str
    score: Score
    rejected: int
    placements: list[HostChange]  # empty for `lbound`, whose services have no one host
    signalling: dict[str, float] = field(default_factory=dict)  # for the protocols alone

    def figures(self) -> dict[str, float]:
        """The numbers that `dasdec simulate --json` prints."""
        return {
            "events": self.score.events,
            "requests": self.score.requests,
            "rejected": self.rejected,
            "migrations": self.score.migrations,
            "mean_cost": round(self.score.mean_cost),
            "breaches": len(self.score.breaches),
            **self.signalling,
        }


def check_algorithm(name: str) -> None:
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {name!r}; choose from {', '.join(ALGORITHMS)}")


def simulate(
    topology: Topology,
    events: Sequence[Event],
    algorithm: str | Policy = "dasdec",
    *,
    seed: int = 1,
    stop_at_rejection: bool = False,
    keep_load: bool = False,
    on_second: Callable[[int], None] = lambda second: None,
) -> Result:
    """`events` are as `read_trace` or `generate_city` gives them. `algorithm` is a name, or a policy of your own.

    `seed` breaks a policy's ties; the protocols and `lbound` draw nothing. `keep_load` fills `score.load_by_level`.
    `on_second` is told each second of the trace that the run reaches.
    """
    if not events:
        raise InputError("there are no events to simulate")
    if isinstance(algorithm, str):
        check_algorithm(algorithm)
        name, policy = algorithm, POLICIES.get(algorithm)
    else:
        name, policy = getattr(algorithm, "__name__", type(algorithm).__name__), algorithm
    if (policy or name not in PROTOCOLS) and topology.counts_resources:
        raise InputError(
            f"{name} counts CPU alone, and this topology's classes have resources; use {' or '.join(PROTOCOLS)}"
        )
    audit = Audit(topology, keep_load=keep_load, on_second=on_second)
    if policy is not None:
        rejected = run_policy(topology, events, audit, policy, seed, stop_at_rejection=stop_at_rejection)
        return Result(name, audit.finish(), rejected, audit.log)
    if name == "lbound":
        require_research("lbound", "highspy", "numpy")
        from dasdec.sim.baselines.lbound import run_lbound

        score, rejected = run_lbound(
            topology, events, stop_at_rejection=stop_at_rejection, keep_load=keep_load, on_second=on_second
        )
        return Result(name, score, rejected, [])
    from dasdec.sim.protocol_run import run_protocol

    if name != topology.settings.algorithm:
        topology = topology.replace(algorithm=name)
    signalling = asdict(run_protocol(topology, events, audit, stop_at_rejection=stop_at_rejection))
    score, rejected = audit.finish(), signalling.pop("rejected")
    signalling["paper_bytes_per_request"] = signalling["paper_bytes"] / score.requests
    signalling["wire_bytes_per_event"] = signalling["wire_bytes"] / score.events
    rounded = {key: round(value, 3) if isinstance(value, float) else value for key, value in signalling.items()}
    return Result(name, score, rejected, audit.log, rounded)
