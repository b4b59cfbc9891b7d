"""Passes the messages about folders along the tree, and says so when a `Want` can get no further."""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import REGISTRY, DeadEnd, Delay, Routed, Want, is_registry

CUT_OFF = "its folder cannot be reached, and the root cannot be asked for it"


class Routing:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._started_at = context.now
        self._down_since: dict[str, float] = {}  # by neighbour, and under no name for those that have been removed

    @property
    def uptime_s(self) -> float:
        return self._context.now - self._started_at

    def on_link_down(self, neighbour: str) -> None:
        self._down_since[neighbour] = self._context.now

    def take_config(self) -> None:
        for neighbour in ("", *self._context.local.children):
            if not neighbour or neighbour not in self._down_since:
                self.on_link_down(neighbour)

    def is_here(self, to: str) -> bool:
        return to == self._context.name or (is_registry(to) and not self._context.parent)

    def send(self, message: Routed) -> None:
        context = self._context
        if self.is_here(message.to):
            context.post(message)
        elif (way := context.routes.get(message.to, context.parent)) in context.linked:
            context.send(way, message)
        elif way and way == context.parent:
            want = message.want if isinstance(message, DeadEnd) else message
            if isinstance(want, Want):
                self.send(Delay(want.host, want.folder, CUT_OFF))
        elif isinstance(message, Want):
            self.send(DeadEnd(REGISTRY, message, context.now - self._down_since.get(way, self._started_at)))
