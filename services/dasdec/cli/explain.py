"""`dasdec explain`: where a service is, where it was, and why it moved."""

from typing import Any

from dasdec.cli.calling import DEFAULT_TARGET, DEFAULT_TIMEOUT_S, Target, Timeout, TlsDir, call
from dasdec.cli.checkpoints import checkpoint_fields, checkpoint_of, print_checkpoint
from dasdec.cli.options import Json
from dasdec.cli.printing import fields, headline, print_json, printable
from dasdec.cli.services import Service
from dasdec.client import CheckpointStatus, Client, Event, Explanation, NotFoundError


def explain(
    service: Service,
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Say where a service is, where it was, and why it moved. Exits 1 if nothing is known of it."""

    async def work(client: Client) -> tuple[Explanation, CheckpointStatus | None]:
        try:
            told = await client.explain(service)
        except NotFoundError:
            if as_json:
                print_json(_document(service, Explanation(None, (), "")))
            raise
        return told, await checkpoint_of(client, told.placement)

    told, checkpoint = call(target, tls_dir, timeout, work)
    if as_json:
        print_json(_document(service, told) | checkpoint_fields(checkpoint))
        return
    print(headline(told.placement) if told.placement else printable(f"{service} is no longer attached"))
    print_checkpoint(checkpoint)
    if told.gap:
        print(printable(f"  Nothing earlier is known: {told.gap}."))
    for event in told.events:
        print(printable(f"  {event.time.astimezone():%Y-%m-%d %H:%M:%S}  {event.summary}"))


def _document(service: str, told: Explanation) -> dict[str, Any]:
    placement = fields(told.placement) if told.placement else None
    return {"service": service, "placement": placement, "events": [*map(_event, told.events)], "gap": told.gap}


def _event(event: Event) -> dict[str, Any]:
    return {
        "time": event.time.astimezone().isoformat(timespec="milliseconds"),
        "summary": event.summary,
        "placement": fields(event.placement),
        "previous_datacenter": event.previous_datacenter,
        "previous_poa": event.previous_poa,
    }
