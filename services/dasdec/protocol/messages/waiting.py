"""Waiting for room, and word that there may be some."""

from typing import NamedTuple

from dasdec.protocol.messages.base import Request


class Wait(NamedTuple):
    """Up, as high as the class may go: the request joins each queue on its path or, if the wait is `over`, leaves."""

    request: Request
    generation: int = 0  # for the copy that ends the wait
    waited_s: float = 0.0
    over: bool = False


class Invalidate(NamedTuple):
    """One hop, once for each `watch`: something has changed, so a search that failed may now succeed.

    Upward it concerns the PoAs beneath `branch`. Downward it concerns lifts, and names none.
    """

    branch: str = ""
