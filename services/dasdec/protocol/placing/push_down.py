"""One depth-first search for room: Algorithm 3.

Every datacenter in the search does the same. It takes what it can of the entries that it was given. While a deficit
remains it asks each child in turn to take those entries, or its own services, which makes room here for the entries.

A deficit names only the resources that are lacking, and a service is moved only if it frees one of them. What is
lacking changes on the way down: a parent may need a GPU freed, and the child that has one may be short of memory.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from itertools import islice, product
from math import inf

from dasdec.model.amounts import CPU, Amounts
from dasdec.protocol.context import Context
from dasdec.protocol.events import SearchEnded
from dasdec.protocol.messages import Amount, Cause, Entry, Invalidate, PushDown, PushDownReply, Request, Vacancy
from dasdec.protocol.placing.cooldown import Cooldown
from dasdec.protocol.placing.fullness import Fullness
from dasdec.protocol.placing.gathering import Gathering
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.lifts import Lifts
from dasdec.protocol.placing.push_up import PushUps
from dasdec.protocol.state.ledger import Ledger

_NOTHING = Amounts()
_MAKING_ROOM = (Cause.PUSH_DOWN, Cause.LIFT)


@dataclass
class PushDownSearch:
    order: PushDown
    on_end: Callable[[PushDownReply], None] | None
    wanted: dict[Request, Entry]
    deficit: Amounts
    children: list[str]  # still to ask, the next one last
    asked_at: float  # when the youngest request that it is for was made
    lift_level: float  # the first above the initiator, or infinite
    asked: PushDown | None = None
    taken: list[Entry] = field(default_factory=list)
    liftable: list[Entry] = field(default_factory=list)
    raised_from: str = ""  # the last child from which a service was lifted into a vacancy here
    busy: bool = False


def _deficit_of(order: PushDown) -> Amounts:
    return Amounts(order.deficits, cpu=order.deficit_cpu) if order.deficit_cpu else Amounts(order.deficits)


def _meets_any(freed: Amounts, deficit: Amounts) -> bool:
    """Whether one of the resources is no longer lacking. It is then time to look again at what is."""
    return len(deficit.beyond(freed)) < len(deficit)


class Searcher:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        gathering: Gathering,
        hosting: Hosting,
        lifts: Lifts,
        push_ups: PushUps,
        fullness: Fullness,
        cooldown: Cooldown,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._gathering = gathering
        self._hosting = hosting
        self._lifts = lifts
        self._push_ups = push_ups
        self._fullness = fullness
        self._cooldown = cooldown
        self._silent_child = self._context.waits(self._skip_child)
        self._queued: PushDown | None = None
        self._orders_sent = 0
        self.search: PushDownSearch | None = None

    def on_push_down(self, order: PushDown) -> None:
        context = self._context
        if self.search is None:
            context.counts["push_down_joined"] += 1
            self.start(order, _deficit_of(order), self._reply)
        elif context.variant.patient_search:
            # A search waits only for children, so queueing behind one cannot deadlock.
            context.counts["push_down_queued"] += 1
            self._queued = order
        else:
            context.counts["push_down_refused"] += 1
            self._reply(PushDownReply(order.search, busy=True))

    def _reply(self, reply: PushDownReply) -> None:
        self._context.send(self._context.parent, reply)

    def start(self, order: PushDown, deficit: Amounts, on_end: Callable[[PushDownReply], None]) -> None:
        context = self._context
        if context.variant.feasibility_mode:
            context.feasibility_until = context.now + context.settings.feasibility_period_s
        wanted = {entry.request: entry for entry in order.entries}
        if excess := deficit.beyond(self._freed_by(wanted.values())):  # more than all of them would free
            deficit = deficit.beyond(excess)
        # A branch that a service is being lifted from is asked last, since what it takes may fill the room again.
        lifting = {context.routes.get(entry.request.poa) for entry in order.entries if entry.cause is Cause.LIFT}
        children = sorted(context.local.children, key=lifting.__contains__)[::-1]
        lift_level = next((level for level in context.local.ancestors.values() if level > order.initiator_level), inf)
        self.search = PushDownSearch(order, on_end, wanted, deficit, children, context.now - order.age_s, lift_level)
        self._advance(self.search)

    def _freed_by(self, entries: Collection[Entry]) -> Amounts:
        """Only CPU differs from level to level, so an entry need carry nothing else."""
        freed = Amounts(cpu=sum([entry.cpu for entry in entries]))
        if others := self._context.besides_cpu:
            freed += Amounts.total(others.get(entry.request.service_class, {}) for entry in entries)
        return freed

    def _advance(self, search: PushDownSearch) -> None:
        context, ledger = self._context, self._ledger
        self._take_what_fits(search)
        if search.deficit and search.children:
            room, spare = self._room_needed(search), _NOTHING if ledger.draining else ledger.available
            lacking = Amounts({name: max(1, amount - max(0, spare[name])) for name, amount in room.items()})
            movable = self._movable(lacking) if self._could_host_any(search) else {}
            vacancies = search.order.vacancies
            if lacking.keys() - {CPU}:  # no class does without CPU
                vacancies = tuple(dict.fromkeys((*vacancies, *map(Vacancy, self._vacancies(lacking)))))
            while search.children:
                child = search.children[-1]
                entries = self._entries_for(child, search, lacking, movable) if child in context.linked else ()
                if not (vacancies or child == search.raised_from):  # after a lift, its word that it is full is stale
                    entries = self._fullness.worth_asking(entries, search.lift_level)
                if entries:
                    self._ask(child, search, lacking, entries, vacancies)
                    return
                search.children.pop()
        self._end(search)

    def _ask(
        self,
        child: str,
        search: PushDownSearch,
        lacking: Amounts,
        entries: tuple[Entry, ...],
        vacancies: tuple[Vacancy, ...],
    ) -> None:
        context = self._context
        self._orders_sent += 1
        deficits = tuple([Amount(*item) for item in lacking.items() if item[0] != CPU])
        search.asked = search.order._replace(
            search=self._orders_sent,
            deficit_cpu=lacking[CPU],
            entries=entries,
            deficits=deficits,
            vacancies=vacancies,
            age_s=context.now - search.asked_at if context.variant.lift else 0.0,  # only lifts need it
        )
        context.send(child, search.asked)
        self._silent_child.start(child, context.settings.request_timeout_s)

    def _room_needed(self, search: PushDownSearch) -> Amounts:
        """What it would take to cover the deficit here, of just those resources that keep the entries out."""
        ledger, deficit = self._ledger, search.deficit
        room: dict[str, int] = {}
        for service_class in {request.service_class: None for request in search.wanted}:
            need = ledger.needs[service_class]
            if need.overlaps(deficit):
                for name in ledger.lacking(service_class) or [name for name in deficit if name in need]:
                    room[name] = deficit[name] or need[name] * deficit.count_of(need)
        return Amounts(room)

    def _vacancies(self, lacking: Mapping[str, int]) -> list[str]:
        """The classes that have room here because they do without something that the entries lack."""
        ledger = self._ledger
        return [name for name, need in ledger.needs.items() if lacking.keys() - need.keys() and ledger.has_room(name)]

    def _credit(self, search: PushDownSearch, entry: Entry) -> None:
        del search.wanted[entry.request]
        search.taken.append(entry)
        search.deficit = search.deficit.beyond(self._freed_by([entry]))

    def _take_what_fits(self, search: PushDownSearch) -> None:
        ledger = self._ledger
        if ledger.is_full:
            return
        for entry in list(search.wanted.values()):
            if not search.deficit:
                return
            if self._has_room(entry, search.order) and self._may_take(entry, search):
                self._credit(search, entry)
                self._hosting.host(entry.request, entry.generation, entry.cause)

    def _has_room(self, entry: Entry, order: PushDown) -> bool:
        """Room that is held back for a waiter may be used to make that waiter's room."""
        service_class, held_for = entry.request.service_class, self._ledger.held_for
        for_waiter = held_for == order.waiter_class and (entry.cause in _MAKING_ROOM or service_class == held_for)
        return self._ledger.has_room(service_class, even_if_held=for_waiter)

    def _may_take(self, entry: Entry, search: PushDownSearch) -> bool:
        need = self._ledger.needs[entry.request.service_class]
        return need.overlaps(search.deficit) and not (entry.cooling_down or self._ledger.holds(entry.request))

    def _movable(self, lacking: Amounts) -> dict[str, int | None]:
        """The classes that hold some of what is lacking, and how many of each are worth listing for one PoA."""
        list_few, needs = self._context.variant.patient_search, self._ledger.needs
        return {name: count if list_few else None for name in needs if (count := lacking.count_of(needs[name]))}

    def _entries_for(
        self, child: str, search: PushDownSearch, lacking: Amounts, movable: Mapping[str, int | None]
    ) -> tuple[Entry, ...]:
        """First those that move no other service, then reservations, which have not started, then the largest."""
        ledger, routes, wanted = self._ledger, self._context.routes, search.wanted
        entries = [entry for request, entry in wanted.items() if routes[request.poa] == child]
        for request, generation in ledger.reserved.items():
            if routes[request.poa] == child and request not in wanted and request.service_class in movable:
                entries.append(Entry(request, generation + 1, ledger.cpu[request.service_class], Cause.REQUEST))
        placed = ledger.placed_beneath(child, movable)
        if len(placed) > 1 and len(movable) > 1:
            relief = dict.fromkeys(movable, 0.0)
            for name, resource in product(movable, lacking):
                relief[name] += ledger.needs[name][resource] / lacking[resource]
            if len(set(relief.values())) > 1:
                placed.sort(key=lambda request: -relief[request.service_class])
        for request in placed:
            if request not in wanted:
                entries.append(Entry(request, ledger.placed[request] + 1, ledger.cpu[request.service_class]))
        for index, entry in enumerate(entries):
            if entry.request in ledger.placed and self._cooldown.keeps_up(entry.request, search.asked_at):
                self._context.counts["lift_kept"] += 1
                entries[index] = entry._replace(cooling_down=True)
        return tuple(entries)

    def _could_host_any(self, search: PushDownSearch) -> bool:
        for request, entry in search.wanted.items():
            if self._ledger.could_host(request.service_class) and self._may_take(entry, search):
                return True
        return False

    def on_reply(self, reply: PushDownReply) -> None:
        child = self._context.sender
        for entry in reply.taken:
            self._ledger.give_way(entry.request, entry.generation)
            self._lifts.end(entry.request, lifted=True)
        search = self.search
        if not (search and search.asked and search.asked.search == reply.search and search.children[-1] == child):
            self._context.counts["stale_push_down_reply"] += 1
            return
        self._silent_child.cancel(child)
        for entry in reply.taken:
            if entry.request in search.wanted:
                self._credit(search, search.wanted[entry.request])
        search.busy |= reply.busy
        self._fullness.on_reply(search.asked, reply)
        if not (search.asked.vacancies and self._fill_vacancies(search, reply.liftable)):
            search.liftable += reply.liftable
            # A child that gave all that was asked may have more: sizes differ by level, so it may not have been enough.
            if not (reply.taken and _meets_any(self._freed_by(reply.taken), _deficit_of(search.asked))):
                search.children.pop()
        self._advance(search)

    def _fill_vacancies(self, search: PushDownSearch, liftable: tuple[Entry, ...]) -> bool:
        """Lift to here what stands in the way beneath. The child is then asked again, behind the news."""
        ledger, raised = self._ledger, False
        vacancies = self._vacancies(self._room_needed(search))
        for request, generation, *_ in liftable:
            fits = request.service_class in vacancies and ledger.has_room(request.service_class)
            if fits and request not in search.wanted and not ledger.holds(request):
                self._context.counts["lift_into_vacancy"] += 1
                raised, search.raised_from = True, search.children[-1]
                self._hosting.host(request, generation, Cause.LIFT)
        return raised

    def on_invalidate(self, invalidate: Invalidate) -> None:
        self.on_change_at(self._context.sender)
        self._fullness.on_invalidate(invalidate)

    def on_change_at(self, neighbour: str) -> None:
        """It has reported a change, or its link has come up. The search in hand may have passed that child already."""
        if self.search and neighbour not in (self._context.parent, *self.search.children):
            self.search.busy = True

    def on_link_down(self, neighbour: str) -> None:
        if neighbour == self._context.parent:
            self._queued = None
            if self.search and self.search.on_end == self._reply:
                # The parent may restart and number its searches anew, so it must never hear this one's reply.
                self.search.on_end = None
        elif self._silent_child.cancel(neighbour):
            self._skip_child(neighbour)

    def _skip_child(self, _: str) -> None:
        assert self.search
        self._context.counts["push_down_skipped_child"] += 1
        self.search.children.pop()
        self._advance(self.search)

    def _end(self, search: PushDownSearch) -> None:
        context = self._context
        self.search = None
        liftable: tuple[Entry, ...] = ()
        busy, full_height = False, 0
        if search.deficit:
            deciding = not (self._gathering.idle and self._push_ups.idle)
            busy = search.busy or (context.variant.patient_search and deciding)
            if context.variant.lift:
                liftable = self._choose_liftable(search)
            if search.order.watch and search.on_end == self._reply and not context.is_top:
                full_height = self._fullness.watch_for_parent(search.wanted)
        if search.on_end:
            search.on_end(PushDownReply(search.order.search, tuple(search.taken), liftable, busy, full_height))
        if self._queued and not self.search:
            order, self._queued = self._queued, None
            self.on_push_down(order)
        context.post(SearchEnded())

    def _choose_liftable(self, search: PushDownSearch) -> tuple[Entry, ...]:
        """Enough services to cover the deficit: those with a vacancy, then the loosest, and of them the nearest."""
        ledger, above = self._ledger, search.lift_level
        vacant = {vacancy.service_class for vacancy in search.order.vacancies}
        may_go = {name for name, height in self._context.height.items() if height > above or name in vacant}
        if not may_go:
            return ()
        own, room = [], search.deficit
        if self._could_host_any(search):
            room = self._room_needed(search)
            for service_class, requests in ledger.placed_by_class.items():
                if service_class in may_go:
                    for request in islice(requests, room.count_of(ledger.needs[service_class])):
                        own.append(Entry(request, ledger.placed[request] + 1, ledger.cpu[service_class], Cause.LIFT))
        candidates = own + [entry for entry in search.liftable if entry.request.service_class in may_go]
        if len(candidates) < 2:
            return tuple(candidates)
        height = self._context.height
        candidates.sort(key=lambda e: (e.request.service_class not in vacant, -height[e.request.service_class]))
        chosen: dict[Request, Entry] = {}
        left = room
        for entry in candidates:
            if len(left) == len(room) and entry.request not in chosen:  # until one resource is covered
                chosen[entry.request] = entry
                left = left.beyond(self._freed_by([entry]))
        return tuple(chosen.values())
