"""Draws a small, crowded topology and the weather that it will face."""

import math
from dataclasses import dataclass, replace
from random import Random
from typing import Any

from dasdec.model.topology import Topology

KEEP_S = 1000  # longer than a run

_GPU = "nvidia.com/gpu"


@dataclass(frozen=True)
class Weather:
    """Each kind of fault is off in many runs, so that the others get room to go deep."""

    link_delay_s: float
    pause_s: float  # the mean time between users' actions
    drop_chance: float
    duplicate_chance: float
    stall_chance: float  # of a frame being held for longer than the protocol's timeouts
    mishaps: tuple[str, ...]
    skew_s: float  # the most by which a datacenter's time of day is wrong
    messages_a_second: float  # the speed of the slowest datacenter
    tight_limits: bool  # a few users reach those on calls and on remembered releases
    impatience: float  # the chance that a call has a short deadline, or is cancelled
    state: bool = False  # most classes have it
    gateways: bool = False  # requests may be under way when a route is withdrawn
    bucket: bool = False  # the archive outlives the root's disk

    @property
    def is_slow(self) -> bool:
        """Whether a frame may take seconds."""
        return bool(self.stall_chance) or "long queue" in self.mishaps


def draw_weather(rng: Random) -> Weather:
    return Weather(
        link_delay_s=rng.choice((0.00005, 0.001, 0.01)),
        pause_s=rng.choice((0.0005, 0.005, 0.05, 0.4)),
        drop_chance=rng.choice((0, 0, 0.003, 0.02)),
        duplicate_chance=rng.choice((0, 0.05)),
        stall_chance=rng.choice((0, 0, 0.01)),
        mishaps=tuple(
            kind for kind in ("partition", "crash", "lost disk", "drain", "long queue") if rng.random() < 0.45
        ),
        skew_s=rng.choice((0, 0.25, 3600)),
        messages_a_second=rng.choice((math.inf, math.inf, 2000, 200)),
        tight_limits=rng.random() < 0.4,
        impatience=rng.choice((0, 0.1, 0.4)),
    )


def draw_state(rng: Random, weather: Weather, *, always: bool) -> Weather:
    state = always or rng.random() < 0.15
    return replace(weather, state=state, gateways=state and rng.random() < 0.7, bucket=rng.random() < 0.5)


def draw_topology(rng: Random, weather: Weather) -> Topology:
    datacenters: list[dict[str, Any]] = []

    def grow(parent: str | None, height: int) -> None:
        name = f"d{len(datacenters)}"
        datacenters.append({"name": name, "parent": parent, "cpu": rng.choice((0, 2, 2, 3, 4, 4, 6))})
        for child in range(rng.choice((1, 2, 2, 3)) if height and len(datacenters) < 10 else min(height, 1)):
            grow(name, height - 1 if child == 0 or rng.random() < 0.8 else rng.randrange(height))

    height = rng.choice((1, 2, 2, 3, 3))
    grow(None, height)
    workloads = rng.random() < 0.3
    classes = [_draw_class(rng, index, height, workloads) for index in range(rng.randint(1, 3))]
    for index, entry in enumerate(classes if weather.state else ()):
        if not index or rng.random() < 0.8:
            state = {"checkpoint": rng.choice(("1s", "5s")), "keep": f"{KEEP_S}s"}
            entry["workload"] = {"command": ["serve"], "state": state}
            entry["trades"] = entry["cost"][0] % 3 > 0  # most do, since a trade is one more way for a folder to move
    if rng.random() < 0.5:
        _draw_resources(rng, datacenters, classes)
    return Topology.from_spec(
        {
            "datacenters": datacenters,
            "serviceClasses": classes,
            "migrationCost": rng.choice((0, 60, 600)),
            "protocol": {
                "algorithm": rng.choice(("dasdec", "dasdec", "dasdec-paper")),
                "feasibilityPeriod": rng.choice(("10ms", "10s")),
                "requestTimeout": "1s",
                "handoverTimeout": "300ms",
                "hostGrace": rng.choice(("500ms", "3s")),
                "lease": rng.choice(("0s", "0s", "0s", "20s" if weather.is_slow else "4s")),
                "overlap": rng.choice(("1s", "5s")),
            },
        }
    )


def _draw_resources(rng: Random, datacenters: list[dict[str, Any]], classes: list[dict[str, Any]]) -> None:
    for entry in datacenters:
        entry["resources"] = {"memory": f"{rng.choice((0, 1, 2, 3, 8))}Gi", _GPU: rng.choice((0, 0, 1, 2))}
    for entry in classes:
        entry["resources"] = {"memory": f"{rng.choice((0, 0.5, 1, 2))}Gi", _GPU: rng.choice((0, 0, 1))}
    datacenters[-1] |= {"cpu": 4, "resources": {"memory": "2Gi", _GPU: 1}}  # a PoA, so that every class has some host


def _draw_class(rng: Random, index: int, height: int, workloads: bool) -> dict[str, Any]:
    levels = height + 1 if index == 0 else rng.randint(1, height + 2)
    size = rng.choice((1, 2, 2))
    return {
        "name": f"c{index}",
        "cpu": [size + (rng.random() < 0.15) for _ in range(levels)],
        "cost": sorted((rng.randrange(1000) for _ in range(levels)), reverse=rng.random() < 0.95),
        "priority": rng.choice((0, 0, 1)),
        "workload": {"command": ["serve"]} if workloads and rng.random() < 0.7 else None,
    }
