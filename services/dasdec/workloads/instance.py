"""One instance's processes and its folder: how to start them, find them again, and end them.

A pid alone proves nothing after a restart, since the system reuses them. A process is an instance's if it has the
recorded pid and start time, or if its environment names the instance's folder. The second test covers a datacenter
killed before it could write the record, and the first a program that overwrites its environment. So is any descendant
of such a process, or of the instance's supervisor.
"""

import asyncio
import json
import marshal
import math
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from dasdec.workloads import folders, freezer
from dasdec.workloads.freezing import Thaws, frozen_here
from dasdec.workloads.listeners import IP, Proof, find_listener

MARK = "DASDEC_SCRATCH_DIR"
POLL_S = 0.05

_SUPERVISOR = str(Path(__file__).with_name("supervisor.py"))
_LISTS_CHILDREN = os.path.exists("/proc/thread-self/children")
_SUPERVISOR_EXIT_S = 5.0  # it ends by itself, unless it has a child that is beyond our signals


def marked_processes() -> dict[str, list[psutil.Process]]:
    """The processes of every instance on this machine, by scratch folder, oldest first."""
    marked: dict[str, list[psutil.Process]] = {}
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if folder := process.environ().get(MARK):
                process.create_time()  # cached from here on, so that sorting cannot fail
                marked.setdefault(folder, []).append(process)
    return {folder: sorted(found, key=psutil.Process.create_time) for folder, found in marked.items()}


def _is_alive(process: psutil.Process) -> bool:
    """A process whose first thread has ended shows as a zombie while the others run."""
    try:
        return process.is_running() and (process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1)
    except psutil.Error:
        return False


def _recorded(record: Mapping[str, Any]) -> psutil.Process | None:
    with suppress(psutil.Error, LookupError, TypeError, ValueError):
        if (process := psutil.Process(int(record["pid"]))).create_time() == record["started"]:
            return process
    return None


def _record_of(process: psutil.Process) -> dict[str, float]:
    return {"pid": process.pid, "started": process.create_time()}


def _descendants(process: psutil.Process | None) -> list[psutil.Process]:
    """Parents first. Where Linux lists a thread's children, that spares a look at every process on the machine."""
    if not (process and _is_alive(process)):
        return []
    if not _LISTS_CHILDREN:
        with suppress(psutil.Error):
            return process.children(recursive=True)
        return []
    family = [process]
    for parent in family:  # it grows as it is walked
        for thread in freezer.threads_of(parent.pid):
            with suppress(OSError):
                for pid in (thread / "children").read_bytes().split():
                    with suppress(psutil.Error):
                        family.append(psutil.Process(int(pid)))
    return family[1:]


@contextmanager
def _on_exit(processes: Iterable[psutil.Process], callback: Callable[[], None]) -> Iterator[None]:
    """Calls back the moment that one of them ends, where the system can tell."""
    loop = asyncio.get_running_loop()

    def once(handle: int) -> None:
        loop.remove_reader(handle)
        callback()

    with ExitStack() as stack:
        for process in processes:
            with suppress(OSError):
                if sys.platform == "linux" and hasattr(os, "pidfd_open"):
                    handle = os.pidfd_open(process.pid)
                    stack.callback(os.close, handle)
                    loop.add_reader(handle, once, handle)
                    stack.callback(loop.remove_reader, handle)
        yield


async def _ended(processes: Iterable[psutil.Process], deadline: float) -> None:
    """Returns when they all have, or at the deadline."""
    for process in processes:
        with _on_exit([process], (news := asyncio.Event()).set):
            while _is_alive(process) and (left_s := deadline - time.monotonic()) > 0:
                with suppress(TimeoutError):
                    await asyncio.wait_for(news.wait(), min(left_s, POLL_S))
                news.clear()


def _signal(processes: Iterable[psutil.Process], number: int) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)  # psutil refuses if the pid has been reused


def _within_reach(find: freezer.Finder) -> set[psutil.Process]:
    """One that has changed user is beyond our signals."""
    found = set()
    for process in find():
        with suppress(psutil.Error):
            process.send_signal(0)
            found.add(process)
    return set(filter(_is_alive, found))


def _free_port(preferred: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((IP, preferred))
        except OSError:
            probe.bind((IP, 0))
        return int(probe.getsockname()[1])


def _plain(address: Any) -> tuple[str, int] | None:
    """A socket of both families spells an IPv4 address as IPv6."""
    return (address.ip.removeprefix("::ffff:"), address.port) if address else None


class ProcessInstance:
    """Methods that are not coroutines may touch the disk, and belong on a thread. Its properties are cheap."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.scratch = folder / "scratch"
        self.port = 0
        self.proof: Proof | None = None  # while it is ready
        self.state: Path | None = None  # the service's folder, if it is stateful
        self.thaws: Thaws = set()
        self._strays: list[psutil.Process] = []  # those that had changed user, and so outlived its end
        self._lease = folder / "freeze"
        self._record = folder / folders.RECORD
        self._output = folder / "output.log"
        self._leader: psutil.Process | None = None
        self._supervisor: psutil.Process | None = None
        self._child: subprocess.Popen[bytes] | None = None  # the supervisor, unless it was adopted

    @property
    def is_alive(self) -> bool:
        """One whose supervisor has died has nowhere to write, and is as good as dead."""
        return self._leader is not None and all(map(_is_alive, filter(None, (self._leader, self._supervisor))))

    @property
    def incarnation(self) -> str:
        with suppress(psutil.Error):
            if self._leader:
                return f"{self._leader.pid} {self._leader.create_time()}"
        return ""

    def recover(self, marked: Mapping[str, Sequence[psutil.Process]]) -> None:
        """Picks up what an earlier life of the datacenter started."""
        try:
            record = json.loads(self._record.read_bytes())
            self.port = int(record["port"])
            pid, self._supervisor = record.get("pid"), _recorded(record.get("supervisor"))
            self.state = Path(record["state"]) if "state" in record else None
        except (OSError, ValueError, LookupError, TypeError):
            return
        for process in marked.get(str(self.scratch), ()):
            with suppress(OSError):
                if pid in (None, process.pid) and os.getsid(process.pid) == process.pid:
                    self._leader = process
                    return
        self._leader = _recorded(record)

    def prepare(self) -> None:
        """Makes its folder and starts its supervisor, which waits for a job and ends if the datacenter does."""
        if self._child and self._child.stdin and not self._child.stdin.closed:
            return
        folders.make(self.folder)
        self.scratch.mkdir(mode=0o700, exist_ok=True)
        # Its own session spares it the terminal's signals, and lets it outlive the datacenter.
        self._child = subprocess.Popen(
            [sys.executable, "-I", "-S", _SUPERVISOR],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._supervisor = psutil.Process(self._child.pid)

    def spawn(self, command: Sequence[str], variables: Mapping[str, str]) -> None:
        self.prepare()
        self.port = _free_port(self.port)  # the same one if it can be had, so that the endpoint outlives a restart
        own = {"DASDEC_IP": IP, "DASDEC_PORT": str(self.port), MARK: str(self.scratch)}
        if self.state:
            own["DASDEC_STATE_DIR"] = str(self.state)
        # Only these are expanded: a command may be `sh -c`, and the others hold text from elsewhere.
        for name, value in own.items():
            command = [word.replace(f"$({name})", value) for word in command]
        lease = (str(self._lease), freezer.LEASE_S) if self.state else None
        job = self._child.stdin if self._child else None
        assert job
        assert self._supervisor
        with job:
            # Recorded before it has its job, so that a crash here leaves no process that nobody knows of.
            record: dict[str, Any] = {"port": self.port, "supervisor": _record_of(self._supervisor)}
            if self.state:
                record["state"] = str(self.state)
            self._write(record)
            marshal.dump((list(command), {**variables, **own}, str(self._output), lease), job)
        if not isinstance(pid := self._next_answer(), int):
            raise OSError(pid or "its supervisor did not start")
        with suppress(psutil.Error):  # it may have ended already
            self._leader = psutil.Process(pid)
            self._write(record | _record_of(self._leader))

    async def find_listener(self) -> Proof | None:
        try:
            async with asyncio.timeout(1):
                _, writer = await asyncio.open_connection(IP, self.port)
        except OSError:
            return None
        writer.close()
        # The port was free when it was chosen, but another process may have bound it first.
        return await asyncio.to_thread(lambda: find_listener(self._family(), self.port))

    def on_exit(self, callback: Callable[[], None]) -> AbstractContextManager[None]:
        """Calls back the moment that the process ends, where the system can tell. Its port is then anybody's."""
        return _on_exit(filter(None, [self._leader]), callback)

    def frozen(self) -> AbstractAsyncContextManager[None]:
        return frozen_here(self._family, self._lease, self.thaws)

    def mapped(self) -> frozenset[int]:
        return freezer.unstamped_by(self._family())

    @property
    def has_strays(self) -> bool:
        return any(map(_is_alive, self._strays))

    def explain_exit(self) -> tuple[str, str]:
        """Why it ended, which its user may be told, and the end of its output, which is for administrators."""
        status, output = self._next_answer() or (None, b"")
        if status is None:
            reason = "the process ended"
        elif status < 0:
            reason = f"the process was ended by signal {-status}"
        else:
            reason = f"the process exited with status {status}"
        return reason, output.decode(errors="replace")

    async def end(self, grace_s: float) -> None:
        """Sends SIGTERM to all its processes, and SIGKILL to those that outlast the grace."""
        deadline = time.monotonic() + grace_s
        number = signal.SIGTERM
        if self._child and self._child.stdin:
            self._child.stdin.close()
        find = self._family
        while not self._has_left_nothing():
            if not (processes := await asyncio.to_thread(_within_reach, find)) and find != self._family:
                break
            _signal(processes, number)
            _signal(processes, signal.SIGCONT)  # a freeze may have outlived the datacenter that began it
            await _ended(processes, math.inf if number == signal.SIGKILL else deadline)
            if time.monotonic() >= deadline:
                number = signal.SIGKILL
            await _ended(filter(None, [self._supervisor]), time.monotonic() + POLL_S)
            find = self._all_processes
        if self._supervisor:
            await _ended([self._supervisor], time.monotonic() + _SUPERVISOR_EXIT_S)
            self._strays += _descendants(self._supervisor)
            _signal([self._supervisor], signal.SIGKILL)
        if self._child and self._child.stdout:
            self._child.stdout.close()
            if self._child.poll() is None:
                await asyncio.to_thread(self._child.wait)
        self._child = self._leader = self._supervisor = None

    def _has_left_nothing(self) -> bool:
        """On Linux a supervisor inherits every orphan, and ends of its own accord only after the last of them."""
        return sys.platform == "linux" and self._child is not None and self._child.poll() == 0

    def _next_answer(self) -> Any:
        """The supervisor's, or None if it has died or was adopted."""
        with suppress(EOFError):
            if self._child and self._child.stdout:
                return marshal.load(self._child.stdout)
        return None

    def _family(self) -> list[psutil.Process]:
        """A parent comes before its children, since it is the more likely to last."""
        leader = [self._leader] if self._leader and _is_alive(self._leader) else []
        return _descendants(self._supervisor) or [*leader, *_descendants(self._leader)]

    def _all_processes(self) -> list[psutil.Process]:
        """Its family, and those that have left it. It takes a look at every process on the machine."""
        return [*self._family(), *marked_processes().get(str(self.scratch), ())]

    def has_connected(self, origin: tuple[str, int], target: tuple[str, int]) -> bool:
        return any((_plain(each.laddr), _plain(each.raddr)) == (origin, target) for each in self._sockets())

    def _sockets(self) -> Iterator[Any]:
        for process in self._family():
            with suppress(psutil.Error):
                yield from process.net_connections("tcp")

    def _write(self, record: Mapping[str, Any]) -> None:
        draft = self._record.with_suffix(".tmp")
        draft.write_text(json.dumps(record))
        draft.replace(self._record)
