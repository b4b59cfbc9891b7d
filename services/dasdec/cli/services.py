"""The commands about one service: place, move, get, renew and release."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Annotated

import typer

from dasdec.cli import EXIT_NO, fail
from dasdec.cli.calling import DEFAULT_TARGET, DEFAULT_TIMEOUT_S, Target, Timeout, TlsDir, call, change
from dasdec.cli.checkpoints import checkpoint_fields, checkpoint_of, print_checkpoint
from dasdec.cli.options import Json
from dasdec.cli.printing import fields, print_json, print_placement
from dasdec.cli.progress import progress
from dasdec.client import CheckpointStatus, Client, NotFoundError, Placement, State

_WAIT_TIMEOUT_S = 120.0  # a pod may have an image to pull
_UNFINISHED = "the call may still take effect, and `dasdec get` shows whether it has"

Service = Annotated[str, typer.Argument(metavar="SERVICE", help="The service's id.", show_default=False)]
Wait = Annotated[bool, typer.Option("--wait", help="Wait until its workload is ready, if it has one.")]
WaitForRoom = Annotated[
    float, typer.Option("--wait-for-room", metavar="SECONDS", help="If there is no room, wait this long for some.")
]
PresentPoa = Annotated[
    str, typer.Option("--poa", metavar="NAME", help="A hint of the user's PoA. The id is enough.", show_default=False)
]


def place(
    service: Service,
    poa: Annotated[str, typer.Option(metavar="NAME", help="The user's point of access.")],
    service_class: Annotated[str, typer.Option("--class", metavar="NAME", help="The service's class.")],
    wait: Wait = False,
    wait_for_room: WaitForRoom = 0.0,
    pin: Annotated[bool, typer.Option("--pin", help="Never move it merely to save cost.")] = False,
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = _WAIT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Attach a user to a PoA, and place its service. One attached elsewhere is moved. Exits 1 if it is rejected."""

    def request(client: Client) -> Awaitable[Placement]:
        placing = client.place(service, poa=poa, service_class=service_class, pinned=pin, wait_for_room_s=wait_for_room)
        return change("placing", placing, _UNFINISHED)

    _answer(service, request, target, tls_dir, timeout, as_json, wait=wait)


def move(
    service: Service,
    poa: Annotated[str, typer.Option(metavar="NAME", help="The user's new point of access.")],
    service_class: Annotated[
        str, typer.Option("--class", metavar="NAME", help="A new class. By default it stays.", show_default=False)
    ] = "",
    from_poa: Annotated[
        str,
        typer.Option(
            "--from", metavar="NAME", help="A hint of the user's present PoA. The id is enough.", show_default=False
        ),
    ] = "",
    wait: Wait = False,
    wait_for_room: WaitForRoom = 0.0,
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = _WAIT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Hand a user over to another PoA, or change its class. Exits 1 if it is rejected or unknown."""

    def request(client: Client) -> Awaitable[Placement]:
        moving = client.move(
            service, poa=poa, from_poa=from_poa, service_class=service_class, wait_for_room_s=wait_for_room
        )
        return change("moving", moving, _UNFINISHED)

    _answer(service, request, target, tls_dir, timeout, as_json, wait=wait)


def get(
    service: Service,
    poa: PresentPoa = "",
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Show where a service is. Exits 1 if it has no host."""
    _answer(
        service, lambda client: client.get(service, poa=poa), target, tls_dir, timeout, as_json, with_checkpoint=True
    )


def renew(
    service: Service,
    poa: PresentPoa = "",
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Extend a user's lease, in a topology that has leases. Exits 1 if its service has no host."""
    _answer(service, lambda client: client.renew(service, poa=poa), target, tls_dir, timeout, as_json)


def release(
    service: Service,
    poa: PresentPoa = "",
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Detach a user, and free its service. If there is no such user it says so and exits 0, to be safe to repeat."""
    released = call(
        target, tls_dir, timeout, lambda client: change("releasing", client.release(service, poa=poa), _UNFINISHED)
    )
    if as_json:
        print_json({"service": service, "released": released})
    elif released:
        print(f"{service} is released")
    else:
        print(f"nothing was released: {target} found no user {service}")


def _answer(
    service: str,
    request: Callable[[Client], Awaitable[Placement]],
    target: str,
    tls_dir: Path | None,
    timeout_s: float,
    as_json: bool,
    *,
    wait: bool = False,
    with_checkpoint: bool = False,
) -> None:
    async def work(client: Client) -> tuple[Placement, CheckpointStatus | None]:
        try:
            placement = await request(client)
        except NotFoundError:
            if as_json:
                print_json({"service": service, "datacenter": None})
            raise
        placement = await _started(client, placement, timeout_s) if wait else placement
        return placement, await checkpoint_of(client, placement) if with_checkpoint else None

    placement, checkpoint = call(target, tls_dir, timeout_s, work)
    if as_json:
        print_json(fields(placement) | checkpoint_fields(checkpoint))
    else:
        print_placement(placement, as_json)
        print_checkpoint(checkpoint)
    if wait and placement.state is State.STARTING:
        fail(f"its workload was not ready within {timeout_s:g} s", EXIT_NO)
    if placement.datacenter is None or (wait and placement.state is State.FAILED):
        raise typer.Exit(EXIT_NO)


async def _started(client: Client, placement: Placement, timeout_s: float) -> Placement:
    if placement.state is State.STARTING:
        with suppress(TimeoutError), progress("waiting for its workload"):
            async with asyncio.timeout(timeout_s), aclosing(client.follow(placement.service, placement.poa)) as news:
                while placement.state in (State.STARTING, State.PENDING):
                    placement = await anext(news)
    return placement
