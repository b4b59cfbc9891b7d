"""What every runner promises a datacenter, and what it tells an instance."""

import asyncio
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence, Set
from contextlib import AbstractAsyncContextManager
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from dasdec.model.node_config import NodeConfig
from dasdec.protocol.messages import Endpoint, RunState
from dasdec.protocol.output import Launch
from dasdec.workloads.listeners import IP, Proof, is_held_here

Reporter = Callable[[str, RunState, str], None]
Address = tuple[str, int]

MAX_DETAIL_CHARACTERS = 400
FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 30.0

log = logging.getLogger(__name__)


class PreparationError(Exception):
    """Why an instance could not start here. Its user is told."""


class StateFolder(NamedTuple):
    """What a stateful instance is started on."""

    path: Path
    token: str  # for its freezer, if it has one. No instance and no other datacenter is told it


def back_off_s(failures: int) -> float:
    """How long to wait after that many failures in a row."""
    return min(FIRST_RETRY_S * 2.0 ** min(failures - 1, 16), LONGEST_RETRY_S) if failures else 0.0


def millicpu(cpu: int, cpu_unit: str) -> int:
    unit = Decimal(cpu_unit.removesuffix("m")) * (1 if cpu_unit.endswith("m") else 1000)
    return math.ceil(cpu * unit)


def environment(config: NodeConfig, launch: Launch) -> dict[str, str]:
    """The variables that a process and a pod have in common. A warm instance has no service yet."""
    predecessor = launch.row.predecessor
    variables = {
        "DASDEC_DATACENTER": config.local.name,
        "DASDEC_KEY": launch.key,
        "DASDEC_MILLICPU": str(millicpu(launch.cpu, config.cpu_unit)),
        "DASDEC_PREDECESSOR": predecessor.address if predecessor else "",
        "DASDEC_PREDECESSOR_KEY": predecessor.key if predecessor else "",
    }
    return variables | {"DASDEC_SERVICE": launch.row.told} if launch.row.service else variables


def one_line(text: str) -> str:
    """It ends up on somebody's terminal."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())[:MAX_DETAIL_CHARACTERS]


class Runner(ABC):
    """Keeps one instance running for each run, from `launch` to `halt`. Neither blocks, and both are safe to repeat.

    Each change of a run's state is reported once, on the event loop, and never from inside a call or after `halt`. A
    start that fails as the last one did counts as a change. A report that is not READY comes before each start, in
    time for a halt to prevent it.
    """

    outlives_datacenter = False  # whether its instances go on serving after `stop`

    def __init__(self, config: NodeConfig, report: Reporter) -> None:
        self._config = config
        self._reporter = report
        self._reported: dict[str, tuple[object, ...] | None] = {}
        self._state_folders: dict[str, StateFolder] = {}  # by run
        self.on_proofs_changed: list[Callable[[Set[str]], None]] = []

    @abstractmethod
    async def start(self, keep: Set[str]) -> None:
        """Removes the instances that an earlier life left, save those in `keep`, which `launch` then adopts."""

    def reconfigure(self, config: NodeConfig) -> None:
        """An instance that runs is left alone. Its class, as it is now, applies from its next start."""
        self._config = config

    async def prepare(self, launch: Launch) -> None:  # noqa: B027
        """Does what it can of a start without running the program. Raises PreparationError. `halt` undoes it."""

    def launch(self, launch: Launch, state: StateFolder | None = None) -> None:
        """With `state`, the program starts only once no other instance has that folder."""
        run = launch.row.run
        if run not in self._reported:
            self._reported[run] = None
            if state:
                self._state_folders[run] = state
            self._launch(launch)

    def halt(self, run: str) -> None:
        self._reported.pop(run, None)
        self._state_folders.pop(run, None)
        self._halt(run)

    async def released(self, folder: Path) -> None:  # noqa: B027
        """Returns once no instance that was given that folder, in any life of the datacenter, can write to it."""

    def frozen(self, run: str) -> AbstractAsyncContextManager[None]:
        """Holds a stateful instance still. Raises OSError, on entering if it cannot,
        and on leaving if anything of it may have run meanwhile. A halt thaws it."""
        raise OSError("its instance does not run")

    async def mapped(self, run: str) -> frozenset[int]:
        """The inodes of the files that a stateful instance has mapped shared and writable. Raises OSError."""
        raise OSError("its instance does not run")

    async def stop(self) -> None:
        self._reported.clear()
        await self._stop()

    @property
    def is_winding_down(self) -> bool:
        """Whether a halted instance may still run, to answer late calls or to pass on its state."""
        return False

    def incarnation(self, run: str) -> str:
        """Tells one start of an instance's program from the next, across restarts of the datacenter too."""
        return ""

    def proof(self, run: str) -> Proof:
        """Of an instance that has been reported ready. It goes on answering after a halt."""
        return Proof("", lambda: False)

    def proves(self, endpoint: Endpoint) -> bool:
        """Whether this datacenter can see for itself that an address of its site is that instance's."""
        return endpoint.address.rpartition(":")[0] == IP and is_held_here(endpoint.proof)

    def reaches(self, predecessor: Endpoint) -> bool:
        """Whether an instance here may be given that address of its site to connect to."""
        return self.proves(predecessor)

    def host_address(self) -> Address:
        """Where its instances can reach the datacenter. Port 0 is any. Raises OSError if that cannot be told."""
        return IP, 0

    async def find_caller(self, origin: Address, target: Address, runs: Sequence[str]) -> str:
        """Which of these runs made the connection from `origin` to `target`. Empty if none did. It may be halted."""
        return ""

    def name_owner(self, run: str, service: str) -> None:  # noqa: B027
        """Shows, to those who look at a warm instance from outside, whose it has become."""

    @abstractmethod
    def _launch(self, launch: Launch) -> None: ...

    @abstractmethod
    def _halt(self, run: str) -> None: ...

    @abstractmethod
    async def _stop(self) -> None: ...

    def _report(self, run: str, state: RunState, detail: str = "", *, anew: bool = False, output: str = "") -> None:
        """A user is told the detail. An instance's `output` may hold a secret, so it goes only to the log."""
        last_line = one_line(output.strip().rpartition("\n")[2])
        asyncio.get_running_loop().call_soon(self._deliver, run, state, one_line(detail), anew, last_line)

    def _deliver(self, run: str, state: RunState, detail: str, anew: bool, last_line: str) -> None:
        # A program may restart unseen between two looks at it, and is then ready anew.
        news = state, detail, (self.incarnation(run), self.proof(run).text) if state is RunState.READY else None
        if run in self._reported and (anew or self._reported[run] != news):
            self._reported[run] = news
            if state is RunState.FAILED:
                said = f"{detail}: {last_line}" if last_line else detail
                log.warning("workload %s at %s failed: %s", run, self._config.local.name, said)
            self._reporter(run, state, detail)


class DisabledRunner(Runner):
    """For a datacenter that may not run workloads. Users learn why, instead of waiting for ever."""

    async def start(self, keep: Set[str]) -> None:
        pass

    @property
    def _reason(self) -> str:
        return f"{self._config.local.name} does not run workloads: it was started without --run-workloads"

    async def prepare(self, launch: Launch) -> None:
        raise PreparationError(self._reason)

    def _launch(self, launch: Launch) -> None:
        self._report(launch.row.run, RunState.FAILED, self._reason)

    def _halt(self, run: str) -> None:
        pass

    async def _stop(self) -> None:
        pass
