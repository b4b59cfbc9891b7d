"""A call to a neighbour, as its caller holds it."""

from contextlib import closing
from typing import Protocol

from grpc import StatusCode

from dasdec.node.errors import CallError

# These say that something broke on the way, and nothing of the call.
_BREAKDOWNS = {StatusCode.UNAVAILABLE, StatusCode.CANCELLED, StatusCode.UNKNOWN, StatusCode.INTERNAL}


class RelayedCall(Protocol):
    async def read(self) -> bytes | None:
        """The next response, or None after the last. Raises CallError if the call fails."""

    async def write(self, request: bytes, /) -> None:
        """For a method that takes a stream. If the call has ended, nothing is sent, and `read` says why."""

    def close(self) -> None:
        """Cancels it, unless it has ended."""


async def only_response(call: RelayedCall) -> bytes:
    with closing(call):
        response = await call.read()
        await call.read()  # for its status
    return response or b""


def failure_of(neighbour: str, code: StatusCode, message: str) -> CallError:
    if code in _BREAKDOWNS:
        return CallError(StatusCode.UNAVAILABLE, f"by way of {neighbour}: {message}")
    return CallError(code, message)
