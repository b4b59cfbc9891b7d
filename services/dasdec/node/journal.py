"""Logs what happens to this PoA's users: the facts that `Explain` gives, at a rate that a busy datacenter can bear."""

import asyncio
from collections import Counter

from dasdec.node.driver import Driver
from dasdec.node.telemetry.logs import Log
from dasdec.protocol.messages import Data, State, Status
from dasdec.protocol.output import FolderOpened, Notice, Rehosted

MAX_LINES = 100  # in one window. The rest are counted, and one line gives the counts.
WINDOW_S = 10.0

_TROUBLES = (State.REJECTED, State.FAILED)


class Journal:
    def __init__(self, driver: Driver, log: Log) -> None:
        self._log = log
        self._lines = 0
        self._left_out: Counter[str] = Counter()
        self._window: asyncio.TimerHandle | None = None
        driver.on_notices.append(self._on_notices)
        driver.on_serving.append(lambda _: self._close_window())

    def _on_notices(self, notices: list[Notice]) -> None:
        """What a caller asked for, and got, is logged only at the debug level."""
        for notice in notices:
            if type(notice) is FolderOpened and notice.status.data is Data.RESTORED:
                # Each is logged, whatever the rate: it may be the only record that a user has lost writes.
                self._log.warning("service restored, and may lack its last writes", **_fields(notice.status))
        if not self._log.shows_info:
            return
        everything = self._log.shows_debug
        for notice in notices:
            if type(notice) is Rehosted:
                if everything or self._has_room("migrated"):
                    self._log.info("service migrated", **_fields(notice.status), previous_host=notice.old_host)
            elif type(notice) is Status:
                state = notice.state
                if state in _TROUBLES or (notice.reason and state is State.RELEASED):
                    if everything or self._has_room(state):
                        self._log.info(f"service {state}", **_fields(notice))
                elif everything:
                    self._log.debug(f"service {state}", **_fields(notice))

    def _has_room(self, kind: str) -> bool:
        if self._window is None:
            self._window = asyncio.get_running_loop().call_later(WINDOW_S, self._close_window)
        self._lines += 1
        if self._lines > MAX_LINES:
            self._left_out[kind] += 1
        return self._lines <= MAX_LINES

    def _close_window(self) -> None:
        if self._window:
            self._window.cancel()
        if self._left_out:
            self._log.info("more changes than are logged", **self._left_out)
        self._window, self._lines, self._left_out = None, 0, Counter()


def _fields(status: Status) -> dict[str, object]:
    request = status.request
    fields = {
        "service": request.service,
        "class": request.service_class,
        "version": request.version,
        "host": status.host,
        "cause": status.cause,
        "data": status.data,
        "reason": status.reason,
        "refusals": {why.datacenter: why.obstacle.name.lower() for why in status.why},
    }
    return {name: value for name, value in fields.items() if value}
