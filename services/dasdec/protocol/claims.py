"""The claims that a PoA has made on other PoAs' users, each stored and repeated until it is answered."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dasdec.protocol.messages import Claim, Request
from dasdec.protocol.output import ClaimRow

if TYPE_CHECKING:
    from dasdec.protocol.datacenter import Datacenter

Stay = tuple[str, int]  # a service and a version

_MAX_PAUSE_DOUBLINGS = 2


class Claims:
    """A claim outlives its user's stay, or an old PoA that was unreachable would keep the user for ever."""

    def __init__(self, datacenter: Datacenter) -> None:
        self._datacenter = datacenter
        self._context = datacenter.context
        self._repeats = self._context.waits(self._repeat)
        self._silences: dict[Stay, int] = {}  # how many times in a row nothing at all has come back
        self.open: dict[Stay, Claim] = {}

    def make(self, claim: Claim) -> None:
        stay = claim.request.service, claim.request.version
        self.open[stay] = claim
        if self._context.durable:
            self._context.output.writes[ClaimRow, stay] = ClaimRow(*claim)
        self._send(stay)

    def restore(self, row: ClaimRow) -> None:
        stay = row.request.service, row.request.version
        self.open[stay] = Claim(*row)
        self._repeats.start(stay, self._context.settings.handover_timeout_s / 2)

    def settle(self, request: Request, old_poa: str) -> None:
        stay = request.service, request.version
        claim = self.open.get(stay)
        if claim and claim.old_poa == old_poa:
            del self.open[stay]
            self._silences.pop(stay, None)
            self._repeats.cancel(stay)
            if self._context.durable:
                self._context.output.writes[ClaimRow, stay] = None

    def on_unreachable(self, request: Request) -> None:
        """The claim met a link that is down. It is no longer in flight, so there is no reason to hold back."""
        stay = request.service, request.version
        if stay in self.open:
            self._silences.pop(stay, None)
            self._repeats.start(stay, self._context.settings.handover_timeout_s)

    def _repeat(self, stay: Stay) -> None:
        self._silences[stay] = self._silences.get(stay, 0) + 1
        self._send(stay)

    def _send(self, stay: Stay) -> None:
        """Silence may be overload, which repeats would keep alive. So they come slowly, unless a user needs one."""
        claim, settings = self.open[stay], self._context.settings
        if not claim.request.service_class and self._datacenter.owner.user_of(claim.request):
            pause_s = settings.handover_timeout_s  # it cannot be placed until the old PoA tells its class
        else:
            pause_s = settings.request_timeout_s * 2 ** min(self._silences.get(stay, 0), _MAX_PAUSE_DOUBLINGS)
        self._repeats.start(stay, pause_s)
        self._datacenter.handovers.on_claim(claim)
