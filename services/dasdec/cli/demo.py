"""`dasdec demo`: a small city's traffic through a local cluster."""

import math
from collections.abc import Callable
from typing import Annotated

import typer
from rich.console import Console
from rich.live import Live

from dasdec.cli.calling import run
from dasdec.cli.demo_view import DemoView
from dasdec.cli.options import Json
from dasdec.cli.printing import print_json
from dasdec.cli.replay import exit_on_breach
from dasdec.local import LocalCluster
from dasdec.model.events import Event
from dasdec.model.topology import Topology
from dasdec.replay import Progress, ReplayReport, local_access, replay
from dasdec.traces import generate_city

CITY = {"fatTree": {"levels": 4, "fanout": 2}, "leafCpu": 119}
USERS = 150
SECONDS = 100
SEED = 6

_RUSH_S = 30  # the first users arrive over this long
_SPEED = 5.0
_SECONDS_A_PLAIN_FRAME = 25


def demo(
    fast: Annotated[
        bool, typer.Option("--fast", help="Go as fast as the cluster can, not at a pace to watch.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Start a local cluster, drive a generated city's traffic through it, and check every promise."""
    topology = Topology.from_spec(CITY, "demo")
    console = Console(highlight=False, quiet=as_json)
    view = DemoView(topology, SECONDS, console)
    speed = math.inf if fast or as_json else _SPEED
    console.print(f"Starting {len(topology.level)} datacenters, each a gRPC server on loopback.\n")

    if console.is_interactive and not as_json:
        with Live(console=console, auto_refresh=False) as live:
            report = run(play(topology, speed, lambda progress: live.update(view.frame(progress), refresh=True)))
    else:
        report = run(play(topology, speed, _print_now_and_then(view, console)))
    console.print(view.summary(report))
    if as_json:
        print_json(report.figures())
    exit_on_breach(report)


async def play(topology: Topology, speed: float, on_second: Callable[[Progress], object]) -> ReplayReport:
    events = _with_rush_hour(generate_city(topology, USERS, SECONDS, SEED))
    async with LocalCluster(topology) as cluster, local_access(cluster) as access:
        return await replay(topology, events, access, speed=speed, release=True, on_second=on_second)


def _with_rush_hour(events: list[Event]) -> list[Event]:
    """A generated city starts full. Delay each of its first users, so that the tree can be seen to fill."""
    first = [event.service for event in events if event.time == 0]
    switch_on = {service: index * _RUSH_S // len(first) for index, service in enumerate(first)}
    early: dict[str, Event] = {}
    later = []
    for event in events:
        service = event.service
        if event.time > switch_on.get(service, -1):
            later.append(event)
        elif event.kind == "leave":
            del early[service]
        else:
            early[service] = early.get(service, event)._replace(time=float(switch_on[service]), poa=event.poa)
    return sorted([*early.values(), *later], key=lambda event: event.time)


def _print_now_and_then(view: DemoView, console: Console) -> Callable[[Progress], None]:
    due = _SECONDS_A_PLAIN_FRAME // 2

    def show(progress: Progress) -> None:
        nonlocal due
        frame = view.frame(progress)
        if progress.time >= due:
            due += _SECONDS_A_PLAIN_FRAME
            console.print(frame, "")

    return show
