"""Calls at datacenters, as a caller meets them: each gets one answer, or fails with the datacenter called."""

from collections.abc import Callable

from dasdec.check.promises import Breach, Promise
from dasdec.protocol.messages import Answer, Ask, Outcome, Verb
from dasdec.protocol.requests.admission_control import ASSUMED_TIME_S
from dasdec.sim.faults.clock import BreachError
from dasdec.sim.faults.world import World

OnAnswer = Callable[[Answer], None]


class Calls:
    def __init__(self, world: World) -> None:
        self._world = world
        self._clock = world.clock
        self._tickets = 0
        self.open: dict[int, tuple[str, Ask, OnAnswer]] = {}
        self.cancelled: set[int] = set()

    def make(
        self, entry: str, ask: Ask, on_answer: OnAnswer, *, within_s: float | None = None, caller: str = ""
    ) -> None:
        """With a `caller` it may be shed, and may be given up."""
        self._tickets += 1
        ask = ask._replace(ticket=self._tickets)
        if caller:
            ask = self._draw_patience(entry, ask)
        self._clock.log("user calls", entry, ask)
        self.open[ask.ticket] = entry, ask, on_answer
        if entry not in self._world.running:
            self.on_crash(entry)
            return
        self._world.step(entry, lambda datacenter, now: datacenter.call(now, ask, caller))
        if within_s is not None:
            within_s += ASSUMED_TIME_S / 2 if self._world.running[entry].admission_control else 0
            self._clock.after(within_s, lambda: self._demand_answer(ask.ticket))

    def _draw_patience(self, entry: str, ask: Ask) -> Ask:
        rng = self._clock.rng
        if rng.random() >= self._world.weather.impatience:
            return ask
        patience_s = rng.choice((0.001, 0.03, 0.6)) * (1 - rng.random())
        if rng.random() < 0.5:
            return ask._replace(time_left_s=patience_s)
        self._clock.after(patience_s, lambda: self._cancel(entry, ask))
        return ask

    def _cancel(self, entry: str, ask: Ask) -> None:
        if ask.ticket in self.open:
            self._clock.log("user cancels", ask.ticket)
            self.cancelled.add(ask.ticket)
            self._world.step(entry, lambda datacenter, now: datacenter.cancel(now, ask.ticket))

    def about(self, service: str) -> bool:
        return any(ask.service == service for _, ask, _ in self.open.values())

    def await_answer(self, entry: str, ask: Ask, within_s: float) -> Answer:
        answers: list[Answer] = []
        self.make(entry, ask, answers.append, within_s=within_s)
        while not answers:
            self._clock.run_for(0.02)
        return answers[0]

    def on_answer(self, answer: Answer) -> None:
        if answer.ticket not in self.open:
            raise BreachError(Breach(Promise.AN_ANSWER, f"call {answer.ticket} was answered twice"))
        _, ask, on_answer = self.open.pop(answer.ticket)
        shed = answer.outcome is Outcome.EXHAUSTED and (answer.retry_s or not self._world.weather.tight_limits)
        if ask.verb in (Verb.RELEASE, Verb.RENEW) and (shed or answer.outcome is Outcome.EXPIRED):
            raise BreachError(
                Breach(Promise.AN_ANSWER, f"a {ask.verb.name.lower()} of {ask.service} was not carried out")
            )
        self._clock.after(0, lambda: on_answer(answer))

    def on_crash(self, name: str) -> None:
        for ticket in [ticket for ticket, (entry, _, _) in self.open.items() if entry == name]:
            self.on_answer(Answer(ticket, Outcome.UNREACHABLE))

    def _demand_answer(self, ticket: int) -> None:
        if ticket in self.open:
            entry, ask, _ = self.open[ticket]
            raise BreachError(Breach(Promise.AN_ANSWER, f"{ask.service} has had no answer from {entry}"))
