"""What a lower part has to tell a higher one. It is queued, and `Datacenter` hands it on when the part has returned.

A message that has reached its PoA is queued in the same way, as it is.
"""

from typing import NamedTuple

from dasdec.protocol.messages import Answer, Ask, Request


class Call(NamedTuple):
    """An ask, and who waits for its answer. Queued, it is one to be routed, perhaps not for the first time."""

    ask: Ask
    sender: str = ""  # the neighbour that relayed it, if it did not come in here
    session: int = 0  # of the link to that neighbour
    move: "Call | None" = None  # the move that this get is to learn a class for
    misses: int = 0
    caller: str = ""  # whose share it takes, if it came in here

    @property
    def key(self) -> "CallKey":
        return self.sender, self.session, self.ask.ticket


CallKey = tuple[str, int, int]


class AwaitsAdmission(NamedTuple):
    """A caller's call has its turn, and may be shed."""

    call: Call


class Done(NamedTuple):
    """A caller's call is no more work for the tree: it has been answered, or it waits for room."""

    ticket: int


class Unwanted(NamedTuple):
    """A new user has been decided, and nobody is left to be told."""

    request: Request


class LookedUp(NamedTuple):
    move: Call
    answer: Answer


class Freed(NamedTuple):
    request: Request


class Stray(NamedTuple):
    """A copy has been made for a PoA that was removed while it was being decided."""

    request: Request


class SearchEnded(NamedTuple):
    pass


class Invalidated(NamedTuple):
    """Something has changed elsewhere, so a search that failed may now succeed."""


class MoveRefused(NamedTuple):
    """A service that was to leave this host stays."""

    request: Request


class LeaseEnded(NamedTuple):
    service: str
