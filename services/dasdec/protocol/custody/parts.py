"""Puts the parts of custody together, and hands each of its messages and events to one of them."""

from collections.abc import Callable, Iterable
from typing import Any, get_args

from dasdec.protocol import events
from dasdec.protocol import messages as m
from dasdec.protocol.context import Context
from dasdec.protocol.custody.holder import Holder
from dasdec.protocol.custody.registry import Registry
from dasdec.protocol.custody.replicas import Replicas
from dasdec.protocol.custody.routing import Routing
from dasdec.protocol.custody.saving import Saving
from dasdec.protocol.custody.taker import Taker
from dasdec.protocol.output import FolderRow, HolderRow, RegistryRow, Row
from dasdec.protocol.running.workloads import Workloads

Handlers = dict[type[Any], Callable[[Any], None]]


class Custody:
    def __init__(self, context: Context, workloads: Workloads) -> None:
        self._workloads = workloads
        self.routing = routing = Routing(context)
        self.replicas = replicas = Replicas(context)
        self.holder = holder = Holder(context, routing, replicas, workloads)
        self.taker = taker = Taker(context, routing, replicas, holder, workloads)
        self.saving = saving = Saving(context, routing, replicas, holder, taker)
        self.registry = registry = Registry(context, routing)
        self._for_host: Handlers = {
            m.Want: holder.on_want,
            m.Take: holder.on_take,
            m.Source: taker.on_source,
            m.Grant: taker.on_grant,
            m.Delay: taker.on_delay,
            m.Registered: saving.on_registered,
            m.RollCall: saving.on_roll_call,
            m.Resume: workloads.on_resume,
            m.InFlight: workloads.on_in_flight,
        }
        self._for_registry: Handlers = {
            m.Want: registry.on_want,
            m.DeadEnd: registry.on_dead_end,
            m.Take: registry.on_take,
            m.Grant: registry.on_grant,
            m.Holding: registry.on_holding,
            m.Present: registry.on_present,
        }

    def message_handlers(self) -> Handlers:
        return dict.fromkeys(get_args(m.Routed), self.routing.send)

    def event_handlers(self) -> Handlers:
        return {
            **dict.fromkeys(get_args(m.Routed), self._on_arrival),
            events.FolderWanted: self.taker.on_wanted,
            events.Prepared: self._on_prepared,
            events.Halted: self._on_halted,
            events.Drained: self._on_drained,
            events.ReplicaChanged: self._on_replica_changed,
        }

    def restore(self, rows: Iterable[Row]) -> None:
        """After the runs."""
        rows = [row for row in rows if isinstance(row, FolderRow | HolderRow | RegistryRow)]
        self.replicas.restore(row for row in rows if isinstance(row, FolderRow))
        self.holder.restore()
        own = next((row for row in rows if isinstance(row, RegistryRow)), None)
        self.registry.restore(own, (row for row in rows if isinstance(row, HolderRow)))

    def take_config(self) -> None:
        self.routing.take_config()
        self.registry.take_config()

    def _on_arrival(self, message: m.Routed) -> None:
        if m.is_registry(message.to):
            self.registry.activate()
            self._for_registry[type(message)](message)
        else:
            self._for_host[type(message)](message)

    def _on_prepared(self, prepared: events.Prepared) -> None:
        if (wish := self.taker.wish_for(prepared.folder)) and wish.copied:
            self.taker.advance(prepared.folder)

    def _on_halted(self, halted: events.Halted) -> None:
        self.taker.on_halted(*halted)
        self.holder.on_halted(halted.run)

    def _on_drained(self, drained: events.Drained) -> None:
        self.holder.on_drained(drained.run)
        self._workloads.on_drained(drained.run)

    def _on_replica_changed(self, changed: events.ReplicaChanged) -> None:
        if replica := self.replicas.by_lineage.get(changed.lineage):
            self.taker.on_replica_changed(replica)
            self.saving.on_replica_changed(replica)
