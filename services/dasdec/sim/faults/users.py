"""Users as they really call: with stale hints or none, late, twice, at once, and at whichever datacenter."""

import math
from collections.abc import Iterator
from functools import partial

from dasdec.check.promises import Breach, Promise
from dasdec.model.topology import Topology
from dasdec.protocol.admission import MAX_TIMEOUTS
from dasdec.protocol.attachment.lifecycle import RELEASE_MEMORY
from dasdec.protocol.messages import Answer, Ask, Outcome, State, Status, Verb
from dasdec.protocol.output import Notice, Row, UserRow
from dasdec.sim.faults.calls import Calls
from dasdec.sim.faults.clock import BreachError
from dasdec.sim.faults.people import Attempt, Person, Wish
from dasdec.sim.faults.world import World

_CALL_AGAIN_S = 0.3
_CALLERS = ("one", "another")
# The later call wins, to within how well clocks have been compared. However claims queue, that is less than this.
_CLOCK_DOUBT_S = 1.0
_GRANTED = (Outcome.FOUND, Outcome.RELEASED, Outcome.NOT_RELEASED)


def _one_user(detail: str) -> BreachError:
    return BreachError(Breach(Promise.ONE_USER, detail))


class Users:
    def __init__(self, world: World, count: int) -> None:
        self._world = world
        self._clock = world.clock
        self._rng = world.clock.rng
        self._settings = world.topology.settings
        self._favourite_poa = self._rng.choice(world.topology.poas)
        self.calls = Calls(world)
        self.people: dict[str, Person] = {}
        for _ in range(count):
            self.add_person()
        world.on_notice, world.on_forgotten = self._on_notice, self._doubt

    def add_person(self) -> Person:
        rng, service = self._rng, f"u{len(self.people)}"
        entry = rng.choice(list(self._world.topology.level)) if rng.random() < 0.3 else ""
        person = self.people[service] = Person(service, rng.random() < 0.5, rng.random() < 0.6, entry)
        return person

    def follow(self, topology: Topology) -> None:
        """From now on, people call as that topology has it."""
        self._world.topology = topology
        if self._favourite_poa not in topology.poas:
            self._favourite_poa = topology.poas[0]
        self.avoid_entries_outside(topology)

    def avoid_entries_outside(self, topology: Topology) -> None:
        for person in self.people.values():
            if person.entry not in topology.level:
                person.entry = ""

    def may_have(self, wish: Wish) -> bool:
        topology = self._world.topology
        return not wish.poa or (wish.poa in topology.poas and wish.service_class in topology.classes)

    # What people do

    def act(self) -> None:
        rng, topology = self._rng, self._world.topology
        person = rng.choice(list(self.people.values()))
        for _ in range(rng.choice((1, 1, 1, 2, 3)) if person.careless else not person.open_calls):
            poa = self._favourite_poa if rng.random() < 0.3 else rng.choice(topology.poas)
            chance, service_class = rng.random(), person.wish.service_class
            if chance < 0.1:
                self._get(person)
            elif chance < 0.13 and self._settings.lease_s and service_class:
                self._clock.log("user vanishes", person.service)
                person.vanished = person.doubtful = True
            elif chance < 0.3 and service_class:
                self.want(person)
            else:
                changes_class = not service_class or rng.random() < 0.15
                self.want(person, poa, rng.choice(list(topology.classes)) if changes_class else service_class)

    def arrive_together(self, count: int) -> None:
        service_class = self._rng.choice(list(self._world.topology.classes))
        for _ in range(count):
            self.want(self.add_person(), self._favourite_poa, service_class)

    def want(
        self, person: Person, poa: str = "", service_class: str = "", *, entry: str = "", wait_s: float = 0
    ) -> None:
        """With `entry`, the person calls there, once, and says all that it knows."""
        rng, before = self._rng, person.wish
        wish = person.wish = Wish(before.number + 1, poa, service_class)
        person.granted = person.vanished = False
        version = wish.number if person.counts else 0
        hint = rng.choice(("", before.poa, before.poa, rng.choice(person.been_at or ["nowhere"])))
        if not poa:
            ask = Ask(0, Verb.RELEASE, person.service, hint, version=version)
        elif not entry and rng.random() < (0.1 if before.poa else 0.8):
            ask = Ask(0, Verb.PLACE, person.service, poa, service_class, version, pinned=rng.random() < 0.1)
        else:
            terse = not entry and service_class == before.service_class and rng.random() < 0.25
            ask = Ask(0, Verb.MOVE, person.service, poa, "" if terse else service_class, version)
        if poa:
            person.been_at.append(poa)
            ask = ask._replace(wait_s=wait_s or rng.choice((0, 0, 0.5, 0.5 if entry else 3)))
            self._clock.after(self._settings.lease_s / 3, partial(self._renew, person, wish))
        if entry or not person.careless:
            self._call(person, wish, ask, entry)
            return
        for _ in range(rng.choice((1, 1, 1, 2))):
            person.open_calls += 1
            late_s = rng.choice((0, 0, 0, 0.002, 0.05, 1)) * rng.random()
            self._clock.after(late_s, partial(self._call_now, person, wish, ask, ""))

    def _call(self, person: Person, wish: Wish, ask: Ask, entry: str) -> None:
        person.open_calls += 1
        self._call_now(person, wish, ask, entry)

    def _call_now(self, person: Person, wish: Wish, ask: Ask, entry: str) -> None:
        entry = entry or self._entry(person, ask.poa if wish.poa else "")
        settings, attempt = self._settings, Attempt(wish, self._clock.now)
        person.attempts.append(attempt)
        too_late = person.counts and person.granted and wish != person.wish and not person.doubtful
        within_s = None
        if entry == ask.poa and ask.service_class and not self.calls.about(person.service):
            within_s = ask.wait_s + MAX_TIMEOUTS * (settings.handover_timeout_s + settings.request_timeout_s) + 1
        on_answer = partial(self._on_answer, person, attempt, ask, too_late)
        self.calls.make(entry, ask, on_answer, within_s=within_s, caller=self._rng.choice(_CALLERS))

    def _entry(self, person: Person, poa: str) -> str:
        anywhere = self._rng.choice(list(self._world.topology.level))
        return person.entry or (poa if poa and self._rng.random() < 0.7 else anywhere)

    def _on_answer(self, person: Person, attempt: Attempt, ask: Ask, too_late: bool, answer: Answer) -> None:
        world, now, outcome = self._world, self._clock.now, answer.outcome
        person.open_calls -= 1
        if now - attempt.began > (RELEASE_MEMORY - 2) * self._settings.request_timeout_s:
            person.doubtful = True
        if outcome is not Outcome.UNREACHABLE:
            attempt.ended = now
        elif world.weather.is_slow:
            person.doubtful = True  # the call may live on for longer than a release is remembered
        cancelled_unheard = outcome is Outcome.UNREACHABLE and answer.ticket in self.calls.cancelled
        if (outcome is Outcome.EXPIRED or cancelled_unheard) and ask.wait_s and not person.counts:
            person.attempts.append(Attempt(Wish(0), attempt.began, attempt.ended))  # one who stops waiting is gone
        elif outcome in (Outcome.EXHAUSTED, Outcome.EXPIRED) and attempt in person.attempts:
            person.attempts.remove(attempt)  # promise 10: it must not be why the person is anywhere
        if too_late and world.calm and outcome in (Outcome.FOUND, Outcome.RELEASED):
            raise _one_user(f"version {ask.version} of {person.service} was granted after a higher one")
        if outcome is Outcome.OVERTAKEN and world.calm and not (person.careless or person.doubtful):
            raise _one_user(f"a call about {person.service} lost, though every earlier one had ended")
        if outcome in _GRANTED:
            # A release with no version leaves no mark if it finds nobody, as when the user's claim is still queued.
            may_lose = world.changing or (world.stalled and outcome is Outcome.NOT_RELEASED)
            margin_s = 0 if world.calm else math.inf if may_lose else _CLOCK_DOUBT_S
            person.note_success(attempt, margin_s)
            if attempt.wish == person.wish:
                person.granted, person.granted_version = True, answer.status.request.version if answer.status else 0
        elif attempt.wish == person.wish and not person.granted:
            if attempt.wish.poa:
                ask = ask._replace(verb=Verb.MOVE, service_class=attempt.wish.service_class, pinned=False)
            person.open_calls += 1
            self._clock.after(answer.retry_s or _CALL_AGAIN_S, partial(self._call_again, person, attempt.wish, ask))

    def _call_again(self, person: Person, wish: Wish, ask: Ask) -> None:
        person.open_calls -= 1
        if wish == person.wish and not person.granted:
            self._call(person, wish, ask, "")

    def _get(self, person: Person) -> None:
        wish, certain = person.wish, person.certain

        def check(answer: Answer) -> None:
            if answer.outcome is Outcome.EXHAUSTED and self._world.weather.tight_limits:
                return
            found_at = answer.status.request.poa if answer.status else ""
            if certain and self._world.calm and person.certain and person.wish == wish and found_at != wish.poa:
                raise _one_user(f"a get found {person.service} at {found_at!r}, and it is at {wish.poa!r}")

        self.calls.make(self._entry(person, ""), Ask(0, Verb.GET, person.service), check)

    def _renew(self, person: Person, wish: Wish) -> None:
        if self._settings.lease_s and person.wish == wish and not person.vanished:
            entry = person.entry or wish.poa
            self.calls.make(entry, Ask(0, Verb.RENEW, person.service), partial(self._on_renewed, person, entry))
            self._clock.after(self._settings.lease_s / 3, partial(self._renew, person, wish))

    def _on_renewed(self, person: Person, entry: str, answer: Answer) -> None:
        """A lease may rightly end if a limit refuses its renewals, or they come in at a branch that nobody misses."""
        unmissed = answer.outcome is Outcome.UNREACHABLE and entry in self._world.unknown_branches()
        if unmissed or answer.outcome is Outcome.EXHAUSTED:
            person.doubtful = person.renewal_refused = True

    # What befalls them

    def on_crash(self, name: str, lost: list[Row]) -> None:
        self.calls.on_crash(name)
        for row in lost:
            if isinstance(row, UserRow):
                self._doubt(row.request.service)

    def _doubt(self, service: str) -> None:
        self.people[service].doubtful = True

    def _on_notice(self, notice: Notice) -> None:
        if isinstance(notice, Answer):
            self.calls.on_answer(notice)
        elif isinstance(notice, Status) and notice.state in (State.MOVED, State.RELEASED):
            request = notice.request
            person = self.people[request.service]
            in_force = person.certain and request.poa == person.wish.poa
            if "lease" in notice.reason:
                if in_force and request.version == person.granted_version:
                    raise _one_user(f"the lease of {person.service} ended, though it was being renewed")
                person.doubtful = True
            elif in_force and person.counts and request.version == person.wish.number:
                raise _one_user(f"{person.service} lost its attachment of the highest version")

    def check(self, found_at: dict[str, str]) -> Iterator[Breach]:
        """Once all is still. `found_at` has the PoA of each attached user."""
        for _, ask, _ in self.calls.open.values():
            if ask.verb is not Verb.RENEW:
                yield Breach(Promise.AN_ANSWER, f"a call about {ask.service} has had no answer")
        for service, person in self.people.items():
            allowed = {""} if person.vanished and not person.open_calls else person.may_be_at()
            if allowed is not None and found_at.get(service, "") not in allowed:
                yield Breach(
                    Promise.ONE_USER, f"{service} is at {found_at.get(service)}, not at any of {sorted(allowed)}"
                )

    def start_afresh(self, found_at: dict[str, str]) -> None:
        """All has been still for long. Each person makes one more call, which must win."""
        for person in self.people.values():
            person.doubtful, person.attempts = False, []
            if person.wish.poa or person.service in found_at:
                service_class = person.wish.service_class or next(iter(self._world.topology.classes))
                poa = self._rng.choice(self._world.topology.poas)
                self.want(person, poa, service_class, entry=self._entry(person, poa))
