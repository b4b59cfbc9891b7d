"""Runs the parts of one call side by side."""

import asyncio
from collections.abc import Coroutine, Iterable
from typing import Any


async def run_together(parts: Iterable[Coroutine[Any, Any, None]]) -> None:
    """As a TaskGroup, but it raises the first error as it is, so that a CallError still ends the call."""
    try:
        async with asyncio.TaskGroup() as group:
            for part in parts:
                group.create_task(part)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
