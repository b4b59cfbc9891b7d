"""Plays every datacenter's runner. A start may be slow or fail once, and on a broken host none comes to any good.

A host gives each instance the lowest address that is free, so addresses soon pass from user to user. Its keys follow
from the runs' ids alone, as when it loses its store and keeps its secret.
"""

from functools import partial
from itertools import count
from typing import NamedTuple

from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Endpoint, RunState
from dasdec.protocol.output import RunRow
from dasdec.sim.faults.clock import Clock
from dasdec.sim.faults.links import Later

NEVER_READY = ("crashes", "cannot pull", "hangs")  # these report each failure, only the first, and none
FAULTS = (*NEVER_READY, "flaps")
_RETRY_S = 0.5


class Listener(NamedTuple):
    row: RunRow
    proof: str


class Instances:
    def __init__(self, clock: Clock, slow_s: float, later: Later) -> None:
        self._clock = clock
        self._slow_s = slow_s
        self._later = later
        self.running: dict[str, Listener] = {}  # by address
        self._addresses: dict[tuple[str, str], str] = {}  # by host and run
        self._starts = count()
        self.broken: dict[str, str] = {}  # each host's fault, which spares the instances that are ready already
        self.flawless = False

    def break_hosts(self, hosts: list[str], faults: tuple[str, ...]) -> None:
        """One, half or all of them, and all in one way. With all, it is as if the application were at fault."""
        rng = self._clock.rng
        fault = rng.choice(faults)
        for host in rng.sample(hosts, rng.choice((1, (len(hosts) + 1) // 2, len(hosts)))):
            self.broken[host] = fault
            self._clock.counts["broken_host"] += 1
            self._clock.log(host, "is broken: an instance there", fault)

    def launch(self, datacenter: Datacenter, row: RunRow) -> str:
        """Returns its address."""
        rng, counts, host, run = self._clock.rng, self._clock.counts, datacenter.local.name, row.run
        address = next(address for port in count() if (address := f"{host}/{port}") not in self.running)
        self._addresses[host, run], self.running[address] = address, Listener(row, f"start {next(self._starts)}")
        start_s = (0.1 if self.flawless else rng.choice((0.001, 0.1, 3))) * rng.random()
        if start_s > self._slow_s:
            counts["slow_start"] += 1
        if not self.flawless and rng.random() < 0.1:
            counts["failed_start"] += 1
            self._later(datacenter, start_s / 2, lambda dc, now: dc.run_changed(now, run, RunState.FAILED, "it died"))
        self._later(datacenter, start_s, partial(self._try, run, 0))
        return address

    def halt(self, host: str, run: str) -> None:
        if address := self._addresses.pop((host, run), None):
            del self.running[address]

    def on_crash(self, host: str) -> None:
        for key in [key for key in self._addresses if key[0] == host]:
            self.halt(*key)

    def reach(self, endpoint: Endpoint) -> RunRow | None:
        """As a gateway does: straight to the address if its proof holds, and otherwise by way of the host."""
        listener = self.running.get(endpoint.address)
        if listener and listener.proof == endpoint.proof:
            return listener.row
        self._clock.counts["address_reused"] += listener is not None
        listener = self.running.get(self._addresses.get(endpoint[:2], ""))
        return listener.row if listener and endpoint.key == listener.row.run else None

    def _try(self, run: str, tries: int, datacenter: Datacenter, now: float) -> None:
        address, fault = self._addresses.get((datacenter.local.name, run)), self.broken.get(datacenter.local.name)
        if address is None:
            return
        if not fault or (fault == "flaps" and tries % 2):
            datacenter.run_changed(now, run, RunState.READY, address, run, "", self.running[address].proof)
        elif fault in ("crashes", "flaps") or (fault == "cannot pull" and not tries):
            datacenter.run_changed(now, run, RunState.FAILED, f"it {fault}")
        if fault:
            self._later(datacenter, _RETRY_S, partial(self._try, run, tries + 1))
