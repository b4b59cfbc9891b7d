"""The rows of a trace and of a placement log."""

from typing import Literal, NamedTuple


class Event(NamedTuple):
    """One thing that a user does. A field that does not apply is empty."""

    time: float
    kind: Literal["arrive", "move", "leave"]
    service: str
    poa: str = ""
    service_class: str = ""


class HostChange(NamedTuple):
    """A service's host changed. An empty `datacenter` says that it has none."""

    time: float
    service: str
    datacenter: str
