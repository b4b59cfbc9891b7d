"""The age of a service's checkpoint, as `get` and `explain` show it."""

import asyncio
from dataclasses import asdict
from typing import Any

from dasdec.cli.printing import printable, span
from dasdec.client import CallError, CheckpointStatus, Client, Placement

_PATIENCE_S = 4.0  # the root answers, and a placement is worth showing without it


async def checkpoint_of(client: Client, placement: Placement | None) -> CheckpointStatus | None:
    """None for a service that has no folder open."""
    if not (placement and placement.data):
        return None
    try:
        async with asyncio.timeout(_PATIENCE_S):
            return await client.checkpoint(placement.service, service_class=placement.service_class)
    except (CallError, TimeoutError) as error:
        return CheckpointStatus(None, f"the root cannot tell ({str(error) or 'it does not answer'})")


def checkpoint_fields(checkpoint: CheckpointStatus | None) -> dict[str, Any]:
    return {"checkpoint": asdict(checkpoint)} if checkpoint else {}


def print_checkpoint(checkpoint: CheckpointStatus | None) -> None:
    if checkpoint:
        age = (
            "No checkpoint is known" if checkpoint.age_s is None else f"Its checkpoint is {span(checkpoint.age_s)} old"
        )
        print(printable(f"  {age}{checkpoint.problem and f': {checkpoint.problem}'}."))
