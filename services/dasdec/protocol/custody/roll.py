"""The registry's roll call, by which it hears from each host of every copy there."""

from collections.abc import Iterable

from dasdec.protocol.context import Context
from dasdec.protocol.custody.routing import Routing
from dasdec.protocol.messages import Present, RollCall


class Roll:
    def __init__(self, context: Context, routing: Routing) -> None:
        self._context = context
        self._routing = routing
        self._timer = context.waits(self.repeat)
        self._last = 0
        self._called: set[str] = set()
        self.absent: dict[str, int] = {}  # each with the roll that it has to answer
        self.began_at = context.now  # when everybody was last called

    @property
    def has_ended(self) -> bool:
        """Whether all have answered, or those who have not are taken for lost."""
        return not self.absent or self._context.now - self.began_at >= self._context.settings.host_grace_s

    def call_all(self) -> None:
        self._called.clear()
        self.take_config()

    def take_config(self) -> None:
        names = {self._context.name, *self._context.local.routes}
        self.absent = {name: roll for name, roll in self.absent.items() if name in names}
        if new := sorted(names - self._called):
            self.began_at = self._context.now
            self.call(new)
        self._called = names

    def call(self, hosts: Iterable[str]) -> None:
        context = self._context
        self._last = max(self._last + 1, int(context.wall_s * 1e6))
        for host in hosts:
            if host == context.name or host in context.local.routes:
                self.absent[host] = self._last
                self._routing.send(RollCall(host, self._last))
        self._timer.start(None, context.settings.handover_timeout_s)

    def repeat(self, _: None = None) -> None:
        for host, roll in self.absent.items():
            self._routing.send(RollCall(host, roll))
        if self.absent:
            self._timer.start(None, self._context.settings.handover_timeout_s)

    def on_present(self, present: Present) -> None:
        if self.absent.get(present.host) == present.roll:
            del self.absent[present.host]
