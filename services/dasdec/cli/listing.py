"""The commands about many services: list and watch."""

from contextlib import aclosing, suppress
from datetime import datetime
from typing import Annotated

import typer

from dasdec.cli import EXIT_UNAVAILABLE, fail, warn
from dasdec.cli.calling import DEFAULT_TARGET, DEFAULT_TIMEOUT_S, Target, Timeout, TlsDir, call
from dasdec.cli.options import Json
from dasdec.cli.printing import fields, headline, print_json, print_table, print_timed
from dasdec.client import Client, NotFoundError, Placement, UnavailableError
from dasdec.model.wording import pause

_COLUMNS = "SERVICE", "CLASS", "POA", "STATE", "DATACENTER", "CAUSE", "ENDPOINT", "DATA", "PAUSE"

Subtree = Annotated[
    str, typer.Option(metavar="NAME", help="Only the users at or beneath this datacenter.", show_default=False)
]


def list_placements(
    subtree: Subtree = "",
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """List the users and their hosts. Exits 3 if a part of the tree is missing."""
    listing = call(target, tls_dir, timeout, lambda client: client.placements(subtree))
    placements = sorted(listing.items, key=lambda placement: placement.service)
    if as_json:
        print_json({"placements": list(map(fields, placements)), "unreachable": sorted(listing.unreachable)})
    else:
        columns = _COLUMNS if any(placement.data for placement in placements) else _COLUMNS[:-2]
        print_table(columns, (_row(placement)[: len(columns)] for placement in placements))
    if listing.unreachable:
        fail(f"cannot reach {', '.join(sorted(listing.unreachable))}, so some users may be missing", EXIT_UNAVAILABLE)


def watch(
    service: Annotated[
        str, typer.Argument(metavar="[SERVICE]", help="Follow only this service.", show_default=False)
    ] = "",
    subtree: Subtree = "",
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    as_json: Json = False,
) -> None:
    """Print each placement as it is now, and then every change, one to a line, until interrupted."""

    def show(placement: Placement) -> None:
        now = datetime.now().astimezone()
        if as_json:
            print_json({"time": now.isoformat(timespec="milliseconds"), **fields(placement)})
        else:
            print_timed(now, headline(placement))

    async def follow(client: Client) -> None:
        with suppress(UnavailableError):  # a watch sits out an outage beneath its target
            try:
                await client.get(service)
            except NotFoundError as error:
                warn(f"{error}; watching for one")
        async with aclosing(client.follow(service, subtree, on_outage=_warn_of)) as placements:
            async for placement in placements:
                show(placement)

    async def watch_all(client: Client) -> None:
        async with aclosing(client.watch(subtree)) as updates:
            async for update in updates:
                for name in update.unreachable:
                    warn(f"cannot reach {name}; its users are listed again when it returns")
                for placement in update.placements:
                    show(placement)

    call(target, tls_dir, DEFAULT_TIMEOUT_S, follow if service else watch_all)


def _warn_of(outage: str) -> None:
    warn(f"{outage}; still watching")


def _row(placement: Placement) -> tuple[str, ...]:
    host, endpoint = placement.datacenter or "-", placement.endpoint or "-"
    return (
        placement.service,
        placement.service_class,
        placement.poa,
        placement.state,
        host,
        placement.cause or "-",
        endpoint,
        placement.data or "-",
        pause(placement.pause_s) if placement.pause_s else "-",
    )
