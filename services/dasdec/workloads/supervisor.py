"""The parent of one instance's processes. It keeps their output within bounds, and stays until the last has ended.

It is a program of its own because an instance outlives a datacenter that is killed. There is one for each instance, so
it loads next to nothing. It reads one job from its input, and answers twice, all in `marshal`'s format:

    job       the command, its variables, the log's path, and for a stateful instance its lease's path and length
    answer    the pid, or why the command cannot run
    answer    once that process has ended: its exit status, and the end of its output
"""

import ctypes
import marshal
import os
import select
import signal
import sys
import time

LOG_BYTES = 10 * 2**20  # for each of two files
TAIL_BYTES = 300

_PR_SET_CHILD_SUBREAPER = 36
_PIPE_BYTES = 2**16


class _Log:
    """When the file is full it becomes NAME.1, in place of the last that was."""

    def __init__(self, path: str) -> None:
        self._path = path
        self.tail = b""

    def write(self, data: bytes) -> None:
        self.tail = (self.tail + data[-TAIL_BYTES:])[-TAIL_BYTES:]
        try:
            if os.path.exists(self._path) and os.path.getsize(self._path) + len(data) > LOG_BYTES:
                os.replace(self._path, f"{self._path}.1")
            with open(self._path, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(data)
        except OSError:
            return  # a full disk must not stop the instance


class _Lease:
    """A named pipe, on which the datacenter names each process that it freezes, renews the freeze, and says `thawed`.

    If it falls silent in between, it has died or hangs, and the processes are thawed from here.
    """

    def __init__(self, path: str, length_s: float) -> None:
        if not os.path.exists(path):
            os.mkfifo(path, 0o600)
        self.pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)  # as a writer too, so that it never reads as closed
        self._length_s = length_s
        self._frozen: list[int] = []
        self._ends_at = 0.0

    @property
    def left_s(self) -> float | None:
        return max(self._ends_at - time.monotonic(), 0) if self._frozen else None

    def follow(self, is_readable: bool) -> None:
        if is_readable:
            self._ends_at = time.monotonic() + self._length_s
            for word in os.read(self.pipe, _PIPE_BYTES).split():
                self._frozen = [*self._frozen, int(word)] if word.isdigit() else []
        elif self.left_s == 0:
            while self._frozen:
                try:
                    os.kill(self._frozen.pop(), signal.SIGCONT)
                except OSError:
                    continue


def _answer(message: int | str | tuple[int, bytes]) -> None:
    try:
        os.write(1, marshal.dumps(message))
    except OSError:
        return  # the datacenter has died


def _spawn(command: list[str], variables: dict[str, str], output: int) -> int:
    os.environ["PATH"] = variables.get("PATH", os.defpath)  # where the program is looked for
    streams = [(os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0)]
    streams += [(os.POSIX_SPAWN_DUP2, output, stream) for stream in (1, 2)]  # type: ignore[misc]
    ignored_by_python = signal.SIGPIPE, signal.SIGXFSZ
    return os.posix_spawnp(
        command[0], command, variables, file_actions=streams, setsid=True, setsigdef=ignored_by_python
    )


def _reap() -> tuple[dict[int, int], bool]:
    """The exit status of each child that has ended, and whether any child is left."""
    statuses = {}
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    except ChildProcessError:
        return statuses, False
    return statuses, True


def _follow(leader: int, output: int, signals: int, log: _Log, lease: _Lease | None) -> None:
    sources, has_children = [output, signals, *([lease.pipe] if lease else [])], True
    while has_children or output in sources:
        readable = select.select(sources, [], [], lease.left_s if lease else None)[0]
        if signals in readable:
            os.read(signals, _PIPE_BYTES)
        if lease:
            lease.follow(lease.pipe in readable)
        statuses, has_children = _reap()
        if output in select.select(sources, [], [], 0)[0]:  # after the reaping, so as to have a process's last words
            if data := os.read(output, _PIPE_BYTES):
                log.write(data)
            else:
                sources.remove(output)
        if leader in statuses:
            _answer((statuses[leader], log.tail))


def main() -> None:
    if sys.platform == "linux":  # a process that detaches itself then becomes a child of this one, and not of init
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup)
    for number in (signal.SIGCHLD, signal.SIGTERM):  # an instance still writes while its machine shuts down
        signal.signal(number, lambda *_: None)
    output, writer = os.pipe()
    try:
        command, variables, path, terms = marshal.load(sys.stdin.buffer)
    except EOFError:
        return  # it was started ahead of time, and is not needed
    try:
        lease = _Lease(*terms) if terms else None
        leader = _spawn(command, variables, writer)
    except (OSError, ValueError) as error:
        _answer(getattr(error, "strerror", None) or str(error))
        return
    os.close(writer)
    _answer(leader)
    _follow(leader, output, signals, _Log(path), lease)


if __name__ == "__main__":
    main()
