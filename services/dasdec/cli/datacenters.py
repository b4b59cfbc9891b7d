"""The commands for a datacenter's owner: status and drain."""

from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer
from rich.console import Console
from rich.text import Text

from dasdec.cli import EXIT_NO, EXIT_UNAVAILABLE, fail
from dasdec.cli.calling import DEFAULT_TARGET, DEFAULT_TIMEOUT_S, Target, Timeout, TlsDir, call, change
from dasdec.cli.options import Json
from dasdec.cli.printing import fields, headline, print_json, print_table
from dasdec.cli.tree_view import load_bar, outline
from dasdec.client import Client, DatacenterStatus, Listing, Placement, State
from dasdec.model.amounts import Amounts
from dasdec.model.quantities import spell

_DRAIN_TIMEOUT_S = 120.0
_UNSERVED = (State.FAILED, State.REJECTED, State.PENDING, State.STARTING)  # the worst first
_MOST_UNSERVED_SHOWN = 10


def status(
    subtree: Annotated[
        str, typer.Argument(metavar="[DATACENTER]", help="The top of the tree to show.", show_default=False)
    ] = "",
    depth: Annotated[int | None, typer.Option(min=0, metavar="N", help="Draw only N levels beneath the top.")] = None,
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Show the tree and its load, and the users who are not served. Exits 3 if a part of it cannot be reached."""

    async def survey(client: Client) -> tuple[Listing[DatacenterStatus], Listing[Placement]]:
        return await client.datacenters(subtree), await client.placements(subtree)

    listing, users = call(target, tls_dir, timeout, survey)
    unreachable = sorted(set(listing.unreachable).difference(listing.withheld).union(users.unreachable))
    unserved = [user for user in users.items if user.state in _UNSERVED]
    unserved.sort(key=lambda user: (_UNSERVED.index(user.state), user.service))
    statuses = sorted(listing.items, key=lambda each: (-each.level, each.name))
    if as_json:
        gaps = {"unreachable": unreachable} | ({"withheld": sorted(listing.withheld)} if listing.withheld else {})
        print_json({"datacenters": list(map(asdict, statuses)), **gaps, "unserved": list(map(fields, unserved))})
    elif statuses:
        _draw(statuses, unserved, listing.withheld, depth)
        for detail in dict.fromkeys(refusal.detail for each in statuses for refusal in each.link_refusals):
            print(f"  refused: {detail}")
        _print_changes(statuses)
        for user in unserved[:_MOST_UNSERVED_SHOWN]:
            print(f"  {headline(user)}")
        if len(unserved) > _MOST_UNSERVED_SHOWN:
            print(f"  ... and {len(unserved) - _MOST_UNSERVED_SHOWN:,} more, which --json lists")
    if unreachable:
        fail(f"cannot reach {', '.join(unreachable)}", EXIT_UNAVAILABLE)


def drain(
    datacenter: Annotated[str, typer.Argument(metavar="DATACENTER", show_default=False)],
    cancel: Annotated[bool, typer.Option("--cancel", help="End the drain, and let it take services again.")] = False,
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = _DRAIN_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Make a datacenter take nothing new, and move its services away. Exits 1 if some have nowhere to go."""
    if not datacenter:
        raise typer.BadParameter("the datacenter's name is empty")
    unfinished = "`dasdec status` shows whether it still drains" if cancel else "a drain that began is still in force"
    drained = call(
        target, tls_dir, timeout, lambda client: change("draining", client.drain(datacenter, cancel=cancel), unfinished)
    )
    after, left = drained.datacenter, sum(drained.datacenter.placed.values())
    if as_json:
        stuck = list(map(fields, drained.stuck))
        print_json({"datacenter": after.name, "draining": after.draining, "services": left, "stuck": stuck})
    elif cancel:
        print(f"{after.name} {'still drains, as its topology orders' if after.draining else 'takes services again'}")
    elif not left:
        print(f"{after.name} is drained")
    else:
        print(f"{after.name} is draining, but {left:,} cannot go. They keep running, and leave when there is room.")
        print_table(
            ("SERVICE", "CLASS", "POA"), ((each.service, each.service_class, each.poa) for each in drained.stuck)
        )
        if left > len(drained.stuck):
            print(f"... and {left - len(drained.stuck):,} more")
    if left and not cancel:
        raise typer.Exit(EXIT_NO)


def _print_changes(statuses: list[DatacenterStatus]) -> None:
    lines = [f"{each.name} has lost stored state: {loss}" for each in statuses for loss in each.store_losses]
    lines += [f"{each.name} has not taken its new configuration: {each.refusal}" for each in statuses if each.refusal]
    lines += [
        f"{each.name} keeps {each.kept_aside:,} aside, for the topology lacks {', '.join(each.topology_lacks)}"
        for each in statuses
        if each.kept_aside
    ]
    for line in lines[:_MOST_UNSERVED_SHOWN]:
        print(f"  {line}")
    if len(lines) > _MOST_UNSERVED_SHOWN:
        print(f"  ... and {len(lines) - _MOST_UNSERVED_SHOWN:,} more like those, which --json lists")
    if any(each.kept_aside for each in statuses):
        print("  Put that back to serve those users again, or let them go with `dasdec discard`.")


def _draw(statuses: list[DatacenterStatus], unserved: list[Placement], withheld: list[str], depth: int | None) -> None:
    console, top = Console(highlight=False, soft_wrap=True), statuses[0]
    by_name = {each.name: each for each in statuses}
    depths = {top.name: 0}
    troubles = Counter((user.datacenter or user.poa, user.state) for user in unserved)

    def children(name: str) -> list[str]:
        if name not in by_name or depths[name] == depth:
            return []
        below = [link.neighbour for link in by_name[name].links if link.neighbour != by_name[name].parent]
        depths.update(dict.fromkeys(below, depths[name] + 1))
        return below

    rows = list(outline(top.name, children, console))
    name_width = max(len(guide + name) for name, guide in rows)
    cpu_width = len(str(max(each.capacity_cpu for each in statuses)))
    lines = []
    for name, guide in rows:
        line = Text.assemble((guide, "bright_black"), name.ljust(name_width - len(guide)), "  ")
        if each := by_name.get(name):
            used = each.capacity_cpu - each.available_cpu
            line += load_bar(used, each.capacity_cpu, console)
            line += f"  {used:{cpu_width}}/{each.capacity_cpu:<{cpu_width}}  {', '.join(_notes(each, troubles))}"
        elif name in withheld:
            line.append("linked; its site does not share its status", "bright_black")
        else:
            line.append("unreachable", "red")
        line.rstrip()
        lines.append(line)
    console.print(Text("\n").join(lines))
    console.print(Text(_summary(statuses, unserved)))


def _notes(status: DatacenterStatus, troubles: Counter[tuple[str, State]]) -> list[str]:
    counts = [*status.placed.items(), ("reserved", status.reserved), ("stuck", status.stuck)]
    counts += [("kept aside", status.kept_aside)]
    counts += [(state, troubles[status.name, state]) for state in _UNSERVED]
    flags = {
        f"site {status.site}": any(link.neighbour == status.parent and link.site for link in status.links),
        "lost stored state": bool(status.store_losses),
        "draining": status.draining,
        "F-mode": status.feasibility_mode,
        "no link to its parent": any(link.neighbour == status.parent and not link.up for link in status.links),
    }
    held = [f"{count} {what}" for what, count in counts if count]
    return _use_of_resources([status], "/") + held + [flag for flag, on in flags.items() if on]


def _use_of_resources(statuses: list[DatacenterStatus], of: str) -> list[str]:
    capacity = Amounts.total(each.capacity_resources for each in statuses)
    used = capacity - Amounts.total(each.available_resources for each in statuses)
    return [f"{name} {spell(name, used[name])}{of}{spell(name, capacity[name])}" for name in sorted(capacity)]


def _summary(statuses: list[DatacenterStatus], unserved: list[Placement]) -> str:
    """It counts what is wrong too, which --depth may have left out of the drawing."""
    capacity = sum(each.capacity_cpu for each in statuses)
    used = capacity - sum(each.available_cpu for each in statuses)
    users, services = sum(each.users for each in statuses), sum(sum(each.placed.values()) for each in statuses)
    wrong: Counter[str] = Counter(user.state for user in unserved)
    wrong.update(stuck=sum(each.stuck for each in statuses))
    return (
        f"{statuses[0].topology}: datacenters {len(statuses):,}, users {users:,}, services {services:,}, "
        + ", ".join([f"CPU {used:,} of {capacity:,}", *_use_of_resources(statuses, " of ")])
    ) + "".join(f", {what} {count:,}" for what, count in wrong.items() if count)
