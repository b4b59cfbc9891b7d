"""One instance's processes and its folder: how to start them, find them again, and end them.

A pid alone proves nothing after a restart, since the system reuses them. A process is an instance's if it has the
recorded pid and start time, or if its environment names the instance's folder. The second test covers a datacenter
killed before it could write the record, and the first a program that overwrites its environment. So is any descendant
of such a process, or of the instance's supervisor.
"""

import asyncio
import json
import marshal
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from dasdec.workloads import folders
from dasdec.workloads.listeners import IP, Proof, find_listener

MARK = "DASDEC_SCRATCH_DIR"
POLL_S = 0.05

_SUPERVISOR = str(Path(__file__).with_name("supervisor.py"))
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
    with suppress(psutil.Error):
        if process and _is_alive(process):
            return process.children(recursive=True)
    return []


def _signal(processes: Iterable[psutil.Process], number: int) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)  # psutil refuses if the pid has been reused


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
        except (OSError, ValueError, LookupError, TypeError):
            return
        for process in marked.get(str(self.scratch), ()):
            with suppress(OSError):
                if pid in (None, process.pid) and os.getsid(process.pid) == process.pid:
                    self._leader = process
                    return
        self._leader = _recorded(record)

    def spawn(self, command: Sequence[str], variables: Mapping[str, str]) -> None:
        folders.make(self.folder)
        self.scratch.mkdir(mode=0o700, exist_ok=True)
        self.port = _free_port(self.port)  # the same one if it can be had, so that the endpoint outlives a restart
        own = {"DASDEC_IP": IP, "DASDEC_PORT": str(self.port), MARK: str(self.scratch)}
        # Only these are expanded: a command may be `sh -c`, and the others hold text from elsewhere.
        for name, value in own.items():
            command = [word.replace(f"$({name})", value) for word in command]
        # Its own session spares it the terminal's signals, and lets it outlive the datacenter.
        self._child = child = subprocess.Popen(
            [sys.executable, "-I", "-S", _SUPERVISOR],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        assert child.stdin
        with child.stdin:
            # Recorded before it has its job, so that a crash here leaves no process that nobody knows of.
            self._supervisor = psutil.Process(child.pid)
            record = {"port": self.port, "supervisor": _record_of(self._supervisor)}
            self._write(record)
            marshal.dump((list(command), {**variables, **own}, str(self._output)), child.stdin)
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

    @contextmanager
    def on_exit(self, callback: Callable[[], None]) -> Iterator[None]:
        """Calls back the moment that the process ends, where the system can tell. Its port is then anybody's."""
        loop = asyncio.get_running_loop()
        with ExitStack() as stack:
            with suppress(OSError):
                if sys.platform == "linux" and self._leader and hasattr(os, "pidfd_open"):
                    handle = os.pidfd_open(self._leader.pid)
                    stack.callback(os.close, handle)
                    loop.add_reader(handle, callback)
                    stack.callback(loop.remove_reader, handle)
            yield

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
        while processes := await asyncio.to_thread(self._all_processes):
            _signal(processes, number)
            while any(map(_is_alive, processes)) and (number == signal.SIGKILL or time.monotonic() < deadline):  # noqa: ASYNC110
                await asyncio.sleep(POLL_S)
            if time.monotonic() >= deadline:
                number = signal.SIGKILL
        deadline = time.monotonic() + _SUPERVISOR_EXIT_S
        while self._supervisor and _is_alive(self._supervisor):
            if time.monotonic() > deadline:
                _signal([self._supervisor], signal.SIGKILL)
            await asyncio.sleep(POLL_S)
        if self._child and self._child.stdout:
            self._child.stdout.close()
            await asyncio.to_thread(self._child.wait)
        self._child = self._leader = self._supervisor = None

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

    def _all_processes(self) -> set[psutil.Process]:
        """Its family, and those that have left it. One that has changed user is beyond our signals."""
        found = set()
        for process in (*self._family(), *marked_processes().get(str(self.scratch), ())):
            with suppress(psutil.Error):
                process.send_signal(0)
                found.add(process)
        return set(filter(_is_alive, found))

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
