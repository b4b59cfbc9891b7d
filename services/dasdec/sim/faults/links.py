"""A link at its worst: frames overtake each other and repeat, and one that is lost ends the session.

Each end learns of the end of a session in its own time. The child then dials again.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Protocol

from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Message
from dasdec.protocol.recovery.renaming import applications, renamed_classes
from dasdec.protocol.session import Sequencer
from dasdec.sim.faults.clock import Clock
from dasdec.sim.faults.scenario import Weather
from dasdec.wire.schema import STREAM_OF

MAX_NOTICE_S = 1.5  # for an end to learn that its session is over
REDIAL_S = 0.2
_STALL_S = 4.0

Step = Callable[[Datacenter, float], None]
Later = Callable[[Datacenter, float, Step], None]  # after so long, unless that datacenter has crashed by then


class Surroundings(Protocol):
    clock: Clock
    weather: Weather
    calm: bool
    stalled: bool

    @property
    def running(self) -> Mapping[str, Datacenter]: ...

    def step(self, name: str, action: Step) -> None: ...

    def hear(self, name: str, sender: str, batch: list[Message]) -> None: ...

    def take_in(self, name: str, messages: int, deliver: Callable[[], None]) -> None: ...


@dataclass
class End:
    session: int
    linked: bool
    sent: int = 0
    inbox: Sequencer[list[Message]] = field(default_factory=Sequencer)


class FaultyLink:
    def __init__(self, world: Surroundings, child: str, parent: str) -> None:
        self.cut = False
        self._world = world
        self._clock = world.clock
        self._child, self._parent = child, parent
        self._other = {child: parent, parent: child}
        self._ends: dict[str, End] = {}
        self._session = 0
        self._dialling = False

    def dial_soon(self) -> None:
        if not self._dialling:
            self._dialling = True
            self._clock.after(self._clock.rng.uniform(0, REDIAL_S), self._dial)

    def _dial(self) -> None:
        self._dialling = False
        running = self._world.running
        if self._child in self._ends or self.cut or self._child not in running or self._parent not in running:
            return
        if running[self._child].local.parent != self._parent or self._child not in running[self._parent].local.children:
            return
        if renamed_classes(applications(running[self._child].local), applications(running[self._parent].local)):
            return
        self._notice_end(self._parent, self._session)
        self._session += 1
        self._ends = {self._child: End(self._session, linked=False), self._parent: End(self._session, linked=True)}
        self._transmit(self._parent, [])  # the parent's greeting, on which the child's end comes up
        self._link_up(self._parent)

    def _link_up(self, name: str) -> None:
        self._clock.log(name, "links to", self._other[name])
        self._world.step(name, lambda datacenter, now: datacenter.link_up(now, self._other[name]))

    def send(self, sender: str, batch: list[Message]) -> None:
        for _, frame in groupby(batch, key=lambda message: STREAM_OF[type(message)]):
            self._transmit(sender, list(frame))

    def _transmit(self, sender: str, frame: list[Message]) -> None:
        clock, weather, end = self._clock, self._world.weather, self._ends[sender]
        rng = clock.rng
        end.sent += 1
        if self.cut or rng.random() < weather.drop_chance:
            clock.counts["frame_dropped"] += 1
            clock.log(sender, "-x", self._other[sender], frame)
            self.break_session()
            return
        for _ in range(2 if rng.random() < weather.duplicate_chance else 1):
            stalls = rng.random() < weather.stall_chance
            if stalls:
                self._world.calm, self._world.stalled = False, True
            delay_s = rng.uniform(0, _STALL_S if stalls else 2 * weather.link_delay_s)
            deliver = partial(self._deliver, self._other[sender], end.session, end.sent, frame)
            clock.after(delay_s, partial(self._world.take_in, self._other[sender], len(frame), deliver))

    def _deliver(self, receiver: str, session: int, sequence: int, frame: list[Message]) -> None:
        clock, end, sender = self._clock, self._ends.get(receiver), self._other[receiver]
        if end is None or end.session != session:
            clock.counts["frame_from_old_session"] += 1
            return
        frames = end.inbox.accept(sequence, frame)
        if not frames:
            clock.counts["frame_overtook" if end.inbox.has_gap else "frame_repeated"] += 1
            return
        if not end.linked:
            end.linked = True
            self._link_up(receiver)
        if batch := [message for ready in frames for message in ready]:
            clock.log(sender, "->", receiver, batch)
            self._world.hear(receiver, sender, batch)

    def break_session(self) -> None:
        self._world.calm = False
        for name, end in self._ends.items():
            delay_s = self._clock.rng.choice((0.001, 0.05, MAX_NOTICE_S)) * self._clock.rng.random()
            self._clock.after(delay_s, partial(self._notice_end, name, end.session))

    def hang_up(self, name: str) -> None:
        self._ends.pop(name, None)
        self.break_session()

    def _notice_end(self, name: str, session: int) -> None:
        end = self._ends.get(name)
        if end and end.session == session:
            del self._ends[name]
            self._clock.log(name, "loses", self._other[name])
            self._world.step(name, lambda datacenter, now: datacenter.link_down(now, self._other[name]))
            if name == self._child:
                self.dial_soon()
