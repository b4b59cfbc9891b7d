"""One instance's processes and its folder: how to start them, find them again, and end them.

A pid alone proves nothing after a restart, since the system reuses them. A process is an instance's if it has the
recorded pid and start time, or if its environment names the instance's folder. The second test covers a datacenter
killed before it could write the record, and the first a program that overwrites its environment.
"""

import asyncio
import json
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

from dasdec.workloads.listeners import IP, Proof, find_listener

MARK = "DASDEC_SCRATCH_DIR"
POLL_S = 0.05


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
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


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
        self._record = folder / "process.json"
        self._output = folder / "output.log"
        self._leader: psutil.Process | None = None
        self._child: subprocess.Popen[bytes] | None = None

    @property
    def is_alive(self) -> bool:
        if self._child:
            return self._child.poll() is None
        return self._leader is not None and _is_alive(self._leader)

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
            pid, started = record.get("pid"), record.get("started")
        except (OSError, ValueError, LookupError, TypeError):
            return
        for process in marked.get(str(self.scratch), ()):
            with suppress(OSError):
                if pid in (None, process.pid) and os.getsid(process.pid) == process.pid:
                    self._leader = process
                    return
        with suppress(psutil.Error):
            if pid and (process := psutil.Process(pid)).create_time() == started:
                self._leader = process

    def spawn(self, command: Sequence[str], variables: Mapping[str, str]) -> None:
        self.scratch.mkdir(parents=True, exist_ok=True)
        self.port = _free_port(self.port)  # the same one if it can be had, so that the endpoint outlives a restart
        self._write({"port": self.port})
        inherited = {name: value for name, value in os.environ.items() if name != "DASDEC_SERVICE"}
        own = {"DASDEC_IP": IP, "DASDEC_PORT": str(self.port), MARK: str(self.scratch)}
        # Only these are expanded: a command may be `sh -c`, and the others hold text from elsewhere.
        for name, value in own.items():
            command = [word.replace(f"$({name})", value) for word in command]
        with self._output.open("wb") as output:
            # Its own session spares it the terminal's signals, and lets it outlive the datacenter.
            self._child = subprocess.Popen(
                command,
                env={**inherited, **variables, **own},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self._leader = psutil.Process(self._child.pid)
        with suppress(psutil.Error):
            self._write({"port": self.port, "pid": self._leader.pid, "started": self._leader.create_time()})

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

    def explain_exit(self) -> str:
        status = self._child.returncode if self._child else None
        if status is None:
            reason = "the process ended"
        elif status < 0:
            reason = f"the process was ended by signal {-status}"
        else:
            reason = f"the process exited with status {status}"
        with suppress(OSError), self._output.open("rb") as output:
            output.seek(max(0, output.seek(0, os.SEEK_END) - 300))
            if lines := output.read().decode(errors="replace").strip().splitlines():
                return f"{reason}: {lines[-1]}"
        return reason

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
        if self._child:
            with suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(self._child.wait, 1)
        self._child = self._leader = None

    def _family(self) -> list[psutil.Process]:
        """A parent comes before its children, since it is the more likely to last."""
        with suppress(psutil.Error):
            if self._leader and _is_alive(self._leader):
                return [self._leader, *self._leader.children(recursive=True)]
        return []

    def _all_processes(self) -> set[psutil.Process]:
        """Its family, and those that lost their parent. One that has changed user is beyond our signals."""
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
