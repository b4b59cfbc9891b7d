"""The state machine's face: the events that a driver feeds it, and what a driver may read."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from dasdec.check.promises import Attached, Held, Holdings, User
from dasdec.model.site import Site
from dasdec.protocol import messages
from dasdec.protocol.arrivals import Arrivals
from dasdec.protocol.context import Context
from dasdec.protocol.eviction import Eviction
from dasdec.protocol.handover import Handovers
from dasdec.protocol.ledger import Ledger
from dasdec.protocol.messages import Claim, Handover, Message, Request, RunState
from dasdec.protocol.output import DrainRow, Output, Row, State, Status, Timer
from dasdec.protocol.owner import Owner
from dasdec.protocol.prices import PriceBook
from dasdec.protocol.push_down import Searcher
from dasdec.protocol.recovery import Recovery
from dasdec.protocol.restore import restore
from dasdec.protocol.results import Results
from dasdec.protocol.room import Room
from dasdec.protocol.seek import Seeker
from dasdec.protocol.serving import Serving
from dasdec.protocol.trade import Trader
from dasdec.protocol.workloads import Workloads


class Datacenter:
    """Feed it events, and act on `take_output`. It trusts its input: the driver checks calls and messages first.

    All links start down. `now` is any clock that never goes back. With `durable` off, it writes no placement rows.
    """

    def __init__(self, site: Site, now: float, rows: Iterable[Row] = (), *, durable: bool = True) -> None:
        self.site = site
        self.context = Context(site, now, durable)
        self.counts = self.context.counts
        self.ledger = Ledger(self.context)
        self.prices = PriceBook(self)
        self.results = Results(self)
        self.seeker = Seeker(self)
        self.searcher = Searcher(self)
        self.room = Room(self)
        self.eviction = Eviction(self)
        self.trader = Trader(self)
        self.handovers = Handovers(self)
        self.recovery = Recovery(self)
        self.workloads = Workloads(self)
        self.owner = Owner(self)
        self.arrivals = Arrivals(self)
        self.serving = Serving(self)
        self._sender = ""
        self._handlers = self._wire_handlers()
        restore(self, rows)

    def _wire_handlers(self) -> dict[type[Message], Callable[[Any], None]]:
        return {
            messages.Seek: self.seeker.on_seek,
            messages.Offer: self.seeker.on_offer,
            messages.Crowd: lambda crowd: self.seeker.gathering.on_crowd(self._sender, crowd),
            messages.PushUp: self.seeker.on_push_up,
            messages.PushDown: self.searcher.on_push_down,
            messages.PushDownReply: lambda reply: self.searcher.on_reply(self._sender, reply),
            messages.Placed: self.results.on_placed,
            messages.Refused: self.results.on_refused,
            messages.Release: self.results.on_release,
            messages.ClaimFailed: self.handovers.on_claim_failed,
            messages.Sync: self.recovery.on_sync,
            messages.Inventory: self.recovery.on_inventory,
            messages.CutOff: self.recovery.on_cut_off,
            messages.Prices: lambda prices: self.trader.on_prices(self._sender, prices),
            messages.Pull: self.trader.on_pull,
            messages.Bid: self.trader.on_bid,
            messages.Shed: self.trader.on_shed,
            messages.Absorbed: self.trader.on_absorbed,
            messages.Start: self.workloads.on_start,
            messages.Report: self.workloads.on_report,
            messages.Retire: self.workloads.on_retire,
        }

    # Calls from users, at their PoA

    def place(self, now: float, request: Request, wait_s: float = 0.0) -> None:
        """A version no higher than the attached one is a repeat, and is ignored."""
        self.move(now, request, "", wait_s)

    def move(self, now: float, request: Request, old_poa: str, wait_s: float = 0.0) -> None:
        """The user has come here from `old_poa`. An empty class means that it is unchanged."""
        self.context.now = now
        self.arrivals.arrive(request, old_poa, wait_s)

    def release(self, now: float, service: str, version: int | None = None) -> None:
        self.context.now = now
        user = self.owner.users.get(service)
        if user and (version is None or user.request.version <= version):
            self.owner.dismiss(user, State.RELEASED, "")

    def renew(self, now: float, service: str) -> None:
        self.context.now = now
        self.owner.renew(service)

    # Other events

    def drain(self, now: float, on: bool) -> None:
        """A drain that the topology orders cannot be ended here."""
        self.context.now = now
        self.context.output.writes[DrainRow, ()] = DrainRow() if on else None
        self.ledger.draining = on or self.site.draining
        self.ledger.changed = True

    def run_changed(self, now: float, run: str, state: RunState, detail: str = "") -> None:
        self.context.now = now
        self.workloads.run_changed(run, state, detail)

    def receive(self, now: float, neighbour: str, batch: Iterable[Message]) -> None:
        self.context.now = now
        self._sender = neighbour
        for message in batch:
            # Two kinds make up most of all traffic, and are spared the table.
            if type(message) is Claim:
                self.handovers.on_claim(message)
            elif type(message) is not Handover:
                self._handlers[type(message)](message)
            elif neighbour == self.context.parent:
                self.handovers.descend(message)
            else:
                self.handovers.rise(message)

    def link_up(self, now: float, neighbour: str) -> None:
        context = self.context
        context.now = now
        context.linked.add(neighbour)
        self.workloads.on_link_up(neighbour)
        self.trader.on_link_change(neighbour)
        if neighbour == context.parent:
            context.send(neighbour, messages.Sync(context.name))

    def link_down(self, now: float, neighbour: str) -> None:
        context = self.context
        context.now = now
        if neighbour not in context.linked:
            return
        context.linked.remove(neighbour)
        context.output.messages.pop(neighbour, None)  # they belong to the session that has ended
        self.trader.on_link_change(neighbour)
        self.searcher.on_link_down(neighbour)
        self.seeker.gathering.on_crowd(neighbour, messages.Crowd(coming=False))
        if neighbour == context.parent:
            self.recovery.on_cut_off(messages.CutOff(context.level))

    def fire(self, now: float, timer: Timer) -> None:
        self.context.now = now
        if timer is Timer.SFS:
            self.seeker.gathering.on_timer()
        elif timer is Timer.DEADLINE:
            self.context.sweep()
        elif timer is Timer.TRADE:
            self.trader.on_timer()
        else:
            self.room.on_timer()

    def take_output(self) -> Output:
        """Finish the batch, and hand over all that has gathered."""
        self.finish_batch()
        output, self.context.output = self.context.output, Output({}, {}, [], [])
        return output

    def finish_batch(self) -> None:
        """Do the work that waits for the last of the events that came together."""
        ledger, prices = self.ledger, self.prices
        if self.seeker.push_up_due:
            self.seeker.push_up()
        if ledger.changed or prices.changed:
            if ledger.changed and self.eviction.needed:
                self.eviction.evict()
            if prices.enabled:
                self.trader.review_soon()
            ledger.changed = prices.changed = False

    # Reading

    @property
    def available_cpu(self) -> int:
        """Below zero only while services are leaving a datacenter whose capacity was lowered."""
        return self.ledger.available_cpu

    @property
    def draining(self) -> bool:
        return self.ledger.draining

    @property
    def user_count(self) -> int:
        return len(self.owner.users)

    @property
    def claim_count(self) -> int:
        return len(self.arrivals.claims.open)

    @property
    def idle(self) -> bool:
        """Nothing is under way here, long timers aside."""
        deciding = self.searcher.search or not (self.seeker.idle and self.room.idle and self.eviction.idle)
        return not deciding and self.owner.idle and self.arrivals.idle and self.trader.idle

    def in_feasibility_mode(self, now: float) -> bool:
        return now < self.context.feasibility_until

    def is_linked(self, neighbour: str) -> bool:
        return neighbour in self.context.linked

    def status(self, service: str) -> Status | None:
        user = self.owner.users.get(service)
        return user.status() if user else None

    def statuses(self) -> Iterator[Status]:
        return (user.status() for user in self.owner.users.values())

    def copies(self) -> Iterator[tuple[Request, bool]]:
        """Each request held here, and whether it is only reserved."""
        yield from ((request, False) for request in self.ledger.placed)
        yield from ((request, True) for request in self.ledger.reserved)

    def service_counts(self) -> dict[tuple[str, str], int]:
        reserved = Counter(request.service_class for request in self.ledger.reserved)
        counts = {(name, "placed"): len(requests) for name, requests in self.ledger.placed_by_class.items()}
        return counts | {(name, "reserved"): reserved[name] for name in self.ledger.cpu}

    def stuck(self) -> list[Request]:
        """The services that should leave, and have found nowhere to go."""
        return self.eviction.stuck()

    def holdings(self) -> Holdings:
        held = [Held(r.service, User(r.poa, r.service_class), reserved) for r, reserved in self.copies()]
        attached = [Attached(service, u.host, u.state is State.REJECTED) for service, u in self.owner.users.items()]
        return Holdings(self.site.name, self.available_cpu, held, attached)
