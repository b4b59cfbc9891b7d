"""Compares another machine's clock with this one's."""

import time
from datetime import UTC, datetime

from google.protobuf.timestamp_pb2 import Timestamp

from dasdec.doctor.faults import Fault, Finding, who

# A gateway allows a token 30 s, which three links with this much each would use up.
TOLERANCE_S = 10.0


def compare(datacenter: str, other: str, asked_at: float, its_time: Timestamp) -> list[Finding]:
    """`other` read `its_time` at some moment between `asked_at` and now, so a slow answer is never taken for skew."""
    read = its_time.seconds + its_time.nanos / 1e9
    ahead_s, behind_s = read - time.time(), asked_at - read
    if max(ahead_s, behind_s) <= TOLERANCE_S:
        return []
    gap = f"{span(ahead_s)} ahead of" if ahead_s > 0 else f"{span(behind_s)} behind"
    return [Fault.CLOCKS_APART.at(datacenter, f"the clock of {other} is {gap} that of {who(datacenter)}")]


def span(seconds: float) -> str:
    for unit, length_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def moment(when: datetime | float) -> str:
    """Not an age, which would change a condition at every look."""
    when = when if isinstance(when, datetime) else datetime.fromtimestamp(when, UTC)
    return f"{when:%Y-%m-%d %H:%M:%S} UTC"
