"""Whom a datacenter turns away, which its driver sets, and how long it keeps the others waiting."""

from typing import NamedTuple

MAX_TIMEOUTS = 3  # that a PoA waits for the answer to a claim, and likewise to a search


class Admission(NamedTuple):
    closed: bool = False  # the PoA is being removed, and takes no new user
    closed_classes: frozenset[str] = frozenset()
    max_users: int = 100_000  # attached to one PoA
    max_relayed: int = 65_536  # calls passed on and not yet answered
    max_calls_a_service: int = 256  # waiting for their turn, and likewise for a host
    max_queued: int = 32_768  # for admission; beyond that, only callers with less than their share may join
    least_window: int = 4  # calls for one PoA that are let in however slow the tree is
    burst_window: int = 1024  # and after a rest, so that a crowd which comes all at once is not slowed
    max_released: int = 100_000  # remembered by one PoA
    gateway: bool = False  # the PoA has one, which answers each `Withdrawn`
