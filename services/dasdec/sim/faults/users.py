"""Users who arrive, move and leave without waiting for answers, and who call again when their PoA is down."""

from dataclasses import dataclass
from functools import partial

from dasdec.check.promises import Breach, Promise, User
from dasdec.protocol.messages import Request
from dasdec.protocol.output import ClaimRow, Decided, Notice, Row, State, Status, UserRow
from dasdec.protocol.owner import MAX_TIMEOUTS
from dasdec.sim.faults.clock import BreachError
from dasdec.sim.faults.world import Step, World

_CALL_AGAIN_S = 0.3


@dataclass
class Person:
    service: str
    request: Request | None = None  # with the class that it really has
    old_poa: str = ""
    version: int = 0
    calling: bool = False  # its PoA is down, or its last call left out the class and has no answer yet
    answered: bool = False


class Users:
    def __init__(self, world: World, count: int) -> None:
        self._world = world
        self._clock = world.clock
        self._people = {f"u{index}": Person(f"u{index}") for index in range(count)}
        self._favourite_poa = world.clock.rng.choice(world.topology.poas)
        world.on_notice = self._on_notice

    def present(self) -> dict[str, User]:
        requests = (person.request for person in self._people.values())
        return {request.service: User(request.poa, request.service_class) for request in requests if request}

    def act(self) -> None:
        rng, topology = self._clock.rng, self._world.topology
        person = rng.choice(list(self._people.values()))
        if person.calling:
            return
        poa = self._favourite_poa if rng.random() < 0.3 else rng.choice(topology.poas)
        service_class, old = rng.choice(list(topology.classes)), person.request
        if old and rng.random() < 0.25:
            self._leave(person, vanish=bool(topology.settings.lease_s) and rng.random() < 0.3)
            if rng.random() < 0.7 or person.calling:
                return
            old = None
        if old is None:
            self._attach(person, Request(person.service, poa, service_class, 0, rng.random() < 0.1), "")
        elif rng.random() < 0.15:
            self._attach(person, old._replace(poa=poa, service_class=service_class), old.poa)
        else:
            terse = person.answered and rng.random() < 0.25
            self._attach(person, old._replace(poa=poa), old.poa, say_class=not terse)

    def arrive_together(self, count: int) -> None:
        service_class = self._clock.rng.choice(list(self._world.topology.classes))
        for _ in range(count):
            person = Person(f"u{len(self._people)}")
            self._people[person.service] = person
            self._attach(person, Request(person.service, self._favourite_poa, service_class, 0), "")

    def all_leave(self) -> None:
        for person in self._people.values():
            if person.request:
                self._leave(person, vanish=False)

    def _attach(self, person: Person, request: Request, old_poa: str, *, say_class: bool = True) -> None:
        self._end_stay(person)
        person.version += 1
        person.request, person.old_poa = request._replace(version=person.version), old_poa
        person.calling, person.answered = True, False
        wait_s = self._clock.rng.choice((0, 0, 0, 0.5))
        self._call(person, person.request if say_class else person.request._replace(service_class=""), wait_s)

    def _call(self, person: Person, request: Request, wait_s: float) -> None:
        world, settings = self._world, self._world.topology.settings
        datacenter = world.running.get(request.poa)
        if datacenter is None:
            self._clock.after(_CALL_AGAIN_S, partial(self._call, person, request, wait_s))
            return
        self._clock.log("user calls", request, f"class={request.service_class} from={person.old_poa}")
        person.calling = not request.service_class
        for _ in range(2 if request.service_class and self._clock.rng.random() < 0.05 else 1):
            world.step(request.poa, lambda dc, now: dc.move(now, request, person.old_poa, wait_s))
        if settings.lease_s:
            self._renew(person, request)

        def demand_answer() -> None:
            waiting = person.request and person.version == request.version and not person.answered
            if waiting and world.running.get(request.poa) is datacenter:
                raise BreachError(Breach(Promise.AN_ANSWER, f"{request.service} has had no answer from {request.poa}"))

        bound_s = wait_s + MAX_TIMEOUTS * (settings.handover_timeout_s + settings.request_timeout_s) + 1
        self._clock.after(bound_s, demand_answer)

    def _renew(self, person: Person, request: Request) -> None:
        if person.request and person.version == request.version:
            if request.poa in self._world.running:
                self._world.step(request.poa, lambda datacenter, now: datacenter.renew(now, request.service))
            self._clock.after(self._world.topology.settings.lease_s / 3, partial(self._renew, person, request))

    def _leave(self, person: Person, *, vanish: bool) -> None:
        request = person.request
        assert request
        self._end_stay(person)
        self._clock.log("user vanishes" if vanish else "user leaves", request)
        if not vanish:
            self._release(request.poa, request.service, request.version)

    def _end_stay(self, person: Person) -> None:
        self._world.promised.pop(person.service, None)
        person.request = None

    def _release(self, poa: str, service: str, version: int) -> None:
        self._when_up(poa, lambda datacenter, now: datacenter.release(now, service, version))

    def _when_up(self, poa: str, call: Step) -> None:
        if poa in self._world.running:
            self._world.step(poa, call)
        else:
            self._clock.after(_CALL_AGAIN_S, partial(self._when_up, poa, call))

    def make_up_for(self, lost: list[Row]) -> None:
        """What users must do when a PoA forgets them: attach again, and leave the PoA that it had yet to claim from."""
        for row in lost:
            if isinstance(row, UserRow):
                self._attach_again(row.request)
            elif isinstance(row, ClaimRow):
                self._release(row.old_poa, row.request.service, row.request.version - 1)

    def _attach_again(self, forgotten: Request) -> None:
        person = self._people[forgotten.service]
        if person.request and person.version == forgotten.version:
            self._attach(person, person.request, person.old_poa)

    def _on_notice(self, notice: Notice) -> None:
        if not isinstance(notice, Status | Decided):
            return
        person = self._people[notice.request.service]
        if person.request is None or person.version != notice.request.version:
            return
        if isinstance(notice, Decided):
            person.answered, person.calling = True, False
        elif notice.state is State.RELEASED:  # its move left out the class, and the old PoA could not say it
            person.answered = person.calling = True
            self._clock.after(0, partial(self._attach_again, notice.request))
        elif notice.host and notice.state is not State.PENDING:
            self._world.promised[person.service] = notice.request
            self._world.check_copy(notice.request)
