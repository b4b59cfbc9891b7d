"""Runs the protocol in real time: feeds it events, and then stores, sends and notifies, in that order.

All the events of one turn of the event loop share one commit. If a commit fails, memory is ahead of the disk, and
nothing in it may be acted on. The driver then does what a crash would do, from which the protocol knows how to recover:
it drops its links, its callers and its memory, and starts again from the store when the disk allows.
"""

import asyncio
from collections.abc import Callable, Iterable
from functools import partial
from time import monotonic, time
from typing import Concatenate, ParamSpec

from grpc import StatusCode

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.alarm import Alarm
from dasdec.node.errors import CallError
from dasdec.node.storage.store import Store, StoreError
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Metrics
from dasdec.protocol.admission import Admission
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Message
from dasdec.protocol.output import Notice, Row, Timer

Arguments = ParamSpec("Arguments")


def _admission(config: NodeConfig, has_gateway: bool) -> Admission:
    return Admission(
        config.closed,
        frozenset(config.closed_classes) | {name for name, entry in config.local.classes.items() if entry.closed},
        limits.MAX_USERS,
        limits.MAX_CALLS,
        limits.MAX_CALLS_A_SERVICE,
        limits.MAX_QUEUED_CALLS,
        gateway=has_gateway,
    )


class Driver:
    def __init__(
        self,
        config: NodeConfig,
        store: Store,
        rows: Iterable[Row],
        metrics: Metrics,
        log: Log,
        *,
        has_gateway: bool = False,
    ) -> None:
        self.config = config
        self._admission = partial(_admission, has_gateway=has_gateway)
        self._store = store
        self._metrics = metrics
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._alarm: Alarm[Timer] = Alarm(self._fire)
        self._flush_due = False
        self._awaited = False
        self._retry: asyncio.TimerHandle | None = None
        self._outage = "is starting"
        self.core = self._make_core(rows)
        self.serving = False
        self.live = True  # false while a bug keeps the core from being made, which a new process might cure
        # Those who follow the driver add themselves to these. `config`, `core` and `serving` are up to date before the
        # first follower is called, and no follower reads another's state, so their order does not matter. The one
        # exception is stated in server.py.
        self.on_flush: list[Callable[[], None]] = []
        self.on_messages: list[Callable[[dict[str, list[Message]]], None]] = []
        self.on_notices: list[Callable[[list[Notice]], None]] = [metrics.on_notices]
        self.on_serving: list[Callable[[bool], None]] = []
        self.on_live: list[Callable[[bool], None]] = []
        self.on_config: list[Callable[[NodeConfig], None]] = []

    def _make_core(self, rows: Iterable[Row]) -> Datacenter:
        now = monotonic()
        core = Datacenter(self.config.local, now, rows, epoch_s=time() - now, admission=self._admission(self.config))
        self._report_aside(core)
        if count := core.counts["run_remade"]:
            self._log.warning("instances start afresh, since their class has gained or lost state", instances=count)
        return core

    def _report_aside(self, core: Datacenter) -> None:
        if count := core.aside.user_count:
            self._log.warning("stored users are kept aside", users=count, topology_lacks=core.aside.missing)

    @property
    def idle(self) -> bool:
        return self.serving and not self._flush_due and self.core.idle

    def unavailable(self) -> CallError:
        return CallError(StatusCode.UNAVAILABLE, f"{self.core.local.name} {self._outage}; call again")

    def start(self) -> None:
        self._set_serving(True)
        self._awaited = True
        self.flush()

    def stop(self) -> None:
        self.flush()
        self._outage = "is shutting down"
        self._set_serving(False)
        self._alarm.clear()
        if self._retry:
            self._retry.cancel()

    def close(self) -> None:
        self._alarm.close()

    def check(self, config: NodeConfig) -> None:
        """Raises InputError if it could not take that configuration now."""
        old, new = self.config.fixed, config.fixed
        if changed := [what for what in old | new if old.get(what) != new.get(what)]:
            raise InputError(f"{changed[0]} cannot change while it runs; restart it to take that")
        if not config.local.classes:
            raise InputError("the datacenter's configuration is malformed: it has no classes")
        try:  # a file that was edited by hand may hold anything, and must not bring down a datacenter that runs
            admission = self._admission(config)
            Datacenter(config.local, 0.0, admission=admission).reconfigure(0.0, config.local, admission)
        except Exception as error:
            raise InputError(f"the datacenter's configuration is malformed: {error!r}") from None
        self.flush()
        if not self.serving:
            raise InputError(f"it {self._outage}")
        if objection := self.core.objection(config.local):
            self.apply(Datacenter.refuse_change)
            raise InputError(objection)

    def reconfigure(self, config: NodeConfig) -> None:
        """Raises InputError, and then nothing has changed."""
        self.check(config)
        reloads, aside = self.core.needs_reload(config.local), self.core.aside.user_count
        if reloads:
            self._outage = "is taking a new configuration"
            self._alarm.clear()
            self._set_serving(False)
        else:
            self.apply(Datacenter.reconfigure, config.local, self._admission(config))
        # Before the flush, whose messages and notices may name what only the new configuration has.
        self.config = config
        for follower in self.on_config:
            follower(config)
        if reloads:
            self._restart()
        else:
            self.flush()
            if self.core.aside.user_count > aside:
                self._report_aside(self.core)

    def discard(self) -> int:
        """Deletes what is kept aside, and returns the number of its users."""
        count = self.stored().aside.user_count
        self.apply(Datacenter.discard)
        self.stored()
        if count:
            self._log.warning("stored users were discarded", users=count)
        return count

    def use_store(self, work: Callable[[], None]) -> None:
        """For what the store keeps besides the protocol's rows. A failure is handled as a failed commit is."""
        if self.serving:
            try:
                work()
            except StoreError as error:
                self._fail(error)

    def stored(self) -> Datacenter:
        """The protocol's state, to be read at once, with nothing in it that a crash could take back."""
        self.flush()
        if not self.serving:
            raise self.unavailable()
        return self.core

    def apply(
        self,
        event: Callable[Concatenate[Datacenter, float, Arguments], None],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> None:
        """For example `apply(Datacenter.link_up, neighbour)`. While not serving, events are lost as in a crash."""
        if not self.serving:
            return
        try:
            event(self.core, monotonic(), *args, **kwargs)
        except Exception as error:
            self._fail(error)
        else:
            self._flush_soon()

    def receive(self, arrived: float, neighbour: str, messages: list[Message]) -> None:
        """An accumulation delay runs from when the frame `arrived`, and so covers the time that reading it took."""
        if not self.serving:
            return
        core = self.core
        try:
            core.receive(arrived if arrived > core.context.now else core.context.now, neighbour, messages)
        except Exception as error:
            self._fail(error)
        else:
            self._flush_soon()

    def _flush_soon(self) -> None:
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self.flush)

    def flush(self) -> None:
        self._flush_due = False
        if not self.serving:
            return
        for follower in self.on_flush:
            follower()
        try:
            output = self.core.take_output()
            if output.writes:
                began = monotonic()
                self._store.commit(output.writes)
                self._metrics.commit_s.observe(monotonic() - began)
        except Exception as error:
            self._fail(error)
            return
        for when, timer in output.timers:
            self._alarm.set(when, timer)
        if output.messages:
            for send in self.on_messages:
                send(output.messages)
        if output.notices or self._awaited:
            self._awaited = False
            for notify in self.on_notices:
                notify(output.notices)

    def _fire(self, timer: Timer) -> None:
        self.apply(Datacenter.fire, timer)

    def _fail(self, error: Exception) -> None:
        if isinstance(error, StoreError):
            self._log.error("cannot write the store; not serving until it can be written", error=str(error))
            cause, self._outage = "store", "cannot write its store"
        else:
            self._log.error("the protocol failed; restarting from the store", error)
            cause, self._outage = "bug", "is restarting after an internal error"
        self._metrics.restarts[cause] += 1
        self._alarm.clear()
        self._set_serving(False)
        self._retry = self._loop.call_later(limits.STORE_RETRY_S, self._restart)

    def _restart(self) -> None:
        """It is tried again until it works, whatever the failure."""
        try:
            rows = self._store.load()
            self.core = self._make_core(rows)
        except StoreError as error:
            self._log.debug("the store still fails", error=str(error))
        except Exception as error:
            if self.live:
                self._log.error("cannot restart from the store; trying again", error)
            self._outage = "is restarting after an internal error"
            self._set_live(False)
        else:
            self._log.info("restarted from the store", rows=len(rows))
            self._set_live(True)
            self.start()
            return
        self._retry = self._loop.call_later(limits.STORE_RETRY_S, self._restart)

    def _set_live(self, live: bool) -> None:
        if live != self.live:
            self.live = live
            for follower in self.on_live:
                follower(live)

    def _set_serving(self, serving: bool) -> None:
        if serving != self.serving:
            self.serving = serving
            for follower in self.on_serving:
                follower(serving)
