"""Holds an instance's processes still, so that a checkpoint has the files of one moment.

A freeze is a lease. Whoever asked for it renews it, and it ends if they fall silent, so no instance stays frozen
because its datacenter has died. A freeze that has ended early is worthless, so its owner asks at the end if it held.

Run as a program, this is the sidecar of a stateful pod, and freezes the pod's other processes. It imports nothing of
DASDEC's, so as to be small. The application can read its memory, so it is given only the digest of the token that it
obeys. Each connection is one exchange of lines:

    sidecar      the digest, by which the datacenter knows whom it has reached
    datacenter   the token, and `mapped` or `freeze`
    sidecar      in JSON, an error, or after `mapped` the inodes that are mapped, which may include `DIRECT`
    datacenter   after `freeze`: empty lines to renew it, and then `thaw`
    sidecar      in JSON, nothing if the freeze has held, or an error
"""

import hashlib
import hmac
import json
import os
import re
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

LEASE_S = 3.0
RENEWAL_S = 0.5
STOPPING_S = 2.0  # a thread that waits for the disk stops only afterwards

DIRECT = -1  # among inodes: some write may be under way that no lock shows

_LOOK_S = 0.0002
_MAX_LINE_BYTES = 256
_MAX_CONNECTIONS = 16
_SHARED = re.compile(rb"^[0-9a-f-]+ .(.).s \S+ \S+ (\d+)", re.M)
_SHARED_WITH_FLAGS = re.compile(_SHARED.pattern + rb"(?s:.*?)^VmFlags:(.*)", re.M)

Finder = Callable[[], Sequence[psutil.Process]]


def digest_of(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def is_still(process: psutil.Process) -> bool:
    """Whether each of its threads has stopped or ended. One that is in the middle of a write has not."""
    if sys.platform != "linux":
        with suppress(psutil.NoSuchProcess):
            return process.status() in (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE)
        return True
    for thread in threads_of(process.pid):
        with suppress(FileNotFoundError, ProcessLookupError):
            if (thread / "stat").read_bytes().rpartition(b") ")[2][:1] not in b"TtZX":
                return False
    return True


def threads_of(pid: int) -> list[Path]:
    """Their folders under Linux's /proc."""
    with suppress(FileNotFoundError, ProcessLookupError):
        return list(Path(f"/proc/{pid}/task").iterdir())
    return []


def mapped_by(processes: Iterable[psutil.Process]) -> frozenset[int]:
    """The inodes of the files that they can change through memory, which leaves no trace in a file's times.

    Devices are left out, since a mapping and a `stat` may name different ones. Where the system does not show mappings,
    it is every file that they have open.
    """
    inodes = set()
    for process in processes:
        try:
            with suppress(FileNotFoundError, ProcessLookupError, psutil.NoSuchProcess):
                inodes |= _mapped(process.pid) if sys.platform == "linux" else _open(process)
        except (PermissionError, psutil.AccessDenied):
            raise OSError(f"process {process.pid} does not show which files it has mapped") from None
    return frozenset(inodes)


def unstamped_by(processes: Sequence[psutil.Process]) -> frozenset[int]:
    """What they have mapped, and `DIRECT` unless it is plain that all their writes go through the page cache."""
    is_direct = sys.platform != "linux" or any(_writes_directly(process.pid) for process in processes)
    return mapped_by(processes) | ({DIRECT} if is_direct else set())


def _writes_directly(pid: int) -> bool:
    """An asynchronous write may outlast its descriptor, so a ring for such writes counts too."""
    for thread in threads_of(pid):
        try:
            with suppress(FileNotFoundError, ProcessLookupError):
                if maps := (thread / "maps").read_bytes():
                    descriptors = os.listdir(thread / "fd")
                    has_ring = b"/[aio]" in maps or b"[io_uring]" in maps
                    return has_ring or any(_is_direct(thread, number) for number in descriptors)
        except PermissionError:
            return True
    return False


def _is_direct(thread: Path, descriptor: str) -> bool:
    with suppress(FileNotFoundError, ProcessLookupError):
        if not (target := os.readlink(f"{thread}/fd/{descriptor}")).startswith("/"):
            return "[io_uring]" in target
        words = (thread / "fdinfo" / descriptor).read_bytes().split()
        return b"flags:" in words and bool(int(words[words.index(b"flags:") + 1], 8) & os.O_DIRECT)
    return False


def _mapped(pid: int) -> set[int]:
    """A process whose first thread has ended shows its mappings only under the others.

    One that is read-only counts if its file was opened for writing (the flag `sh`), since `mprotect` can make it
    writable again with no new stamp. The flags are slow to list, so they are read only if there is such a mapping.
    """
    for thread in threads_of(pid):
        with suppress(FileNotFoundError, ProcessLookupError):
            if maps := (thread / "maps").read_bytes():
                shared = _SHARED.findall(maps)
                inodes = {int(inode) for _, inode in shared}
                if any(writable != b"w" for writable, _ in shared):
                    flagged = _SHARED_WITH_FLAGS.findall((thread / "smaps").read_bytes())
                    harmless = {int(inode) for _, inode, flags in flagged if b"sh" not in flags.split()}
                    inodes -= harmless - {int(inode) for _, inode, flags in flagged if b"sh" in flags.split()}
                return inodes
    return set()


def _open(process: psutil.Process) -> set[int]:
    return {os.stat(file.path).st_ino for file in process.open_files() if os.path.exists(file.path)}


class Freeze:
    """`find` lists the processes, parents first. `announce` is told of each just before it is stopped.

    `thaw` may be called from any thread, also while `begin` runs. The others block, and raise OSError.
    """

    def __init__(self, find: Finder, announce: Callable[[int], object] = lambda _: None) -> None:
        self._find, self._announce = find, announce
        self._stopped: dict[psutil.Process, None] = {}
        self._lock = threading.Lock()
        self._is_over = False

    def begin(self) -> None:
        """A parent stops before its child, for which it may be waiting in `vfork`."""
        deadline = time.monotonic() + STOPPING_S
        while new := [process for process in self._find() if process not in self._stopped]:
            for process in new:
                self._stop(process)
                while not is_still(process):
                    if time.monotonic() > deadline:
                        raise OSError(f"process {process.pid} did not stop within {STOPPING_S:g} s")
                    time.sleep(_LOOK_S)

    def end(self) -> None:
        """Thaws them, and raises if anything may have run since `begin`."""
        try:
            if self._is_over or not all(each in self._stopped and is_still(each) for each in self._find()):
                raise OSError("the instance did not stay frozen")
        finally:
            self.thaw()

    def thaw(self) -> None:
        """Children first, or a shell would see its job as stopped."""
        with self._lock:
            if not self._is_over:
                self._is_over = True
                _resume(reversed(self._stopped))

    def _stop(self, process: psutil.Process) -> None:
        with self._lock:
            if self._is_over:
                raise OSError("the instance was thawed")
            self._announce(process.pid)
            self._stopped[process] = None
            try:
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
            except psutil.AccessDenied:
                raise OSError(f"process {process.pid} belongs to another user, and cannot be frozen") from None


def _resume(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.resume()


class Sidecar:
    def __init__(self, digest: str, find: Finder) -> None:
        self._digest, self._find = digest, find
        self._freezes: set[Freeze] = set()
        self._room = threading.Semaphore(_MAX_CONNECTIONS)

    def serve(self, listener: socket.socket) -> None:
        """Until the listener is shut down, or an exception ends it. Nothing stays frozen then."""
        _resume(self._find())  # its last life may have been killed during a freeze
        try:
            with suppress(OSError):
                while self._room.acquire():
                    threading.Thread(target=self._attend, args=(listener.accept()[0],), daemon=True).start()
        finally:
            for freeze in list(self._freezes):
                freeze.thaw()

    def _attend(self, connection: socket.socket) -> None:
        def hear() -> str:
            return lines.readline(_MAX_LINE_BYTES).decode(errors="replace")

        def answer(work: Callable[[], Any]) -> None:
            try:
                said = {"mapped": sorted(work() or ())}
            except OSError as error:
                connection.sendall(json.dumps({"error": str(error)}).encode() + b"\n")
                raise
            connection.sendall(json.dumps(said).encode() + b"\n")

        freeze = Freeze(self._find)
        self._freezes.add(freeze)
        try:
            with suppress(OSError), connection, connection.makefile("rb") as lines:
                connection.settimeout(LEASE_S)
                connection.sendall(f"{self._digest}\n".encode())
                token, _, order = hear().strip().rpartition(" ")
                if not hmac.compare_digest(digest_of(token), self._digest):
                    return
                answer(freeze.begin if order == "freeze" else lambda: unstamped_by(self._find()))
                while (line := hear()) == "\n":
                    pass
                if line == "thaw\n":
                    answer(freeze.end)
        finally:
            freeze.thaw()
            self._freezes.discard(freeze)
            self._room.release()


def _rest_of_pod() -> list[psutil.Process]:
    """Process 1 only holds the namespace open. A mesh's proxy, under a user of its own, carries our connection."""
    found = {}
    for pid in set(psutil.pids()) - {1, os.getpid()}:
        with suppress(psutil.NoSuchProcess):
            if (process := psutil.Process(pid)).uids().real == os.getuid():
                found[process.create_time(), pid] = process
    return [found[key] for key in sorted(found)]


def main(port: str, digest: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    if socket.has_dualstack_ipv6():
        listener = socket.create_server(("::", int(port)), family=socket.AF_INET6, dualstack_ipv6=True)
    else:
        listener = socket.create_server(("0.0.0.0", int(port)))
    Sidecar(digest, _rest_of_pod).serve(listener)


if __name__ == "__main__":
    main(*sys.argv[1:])
