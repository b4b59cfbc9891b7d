"""The application whose folder the `state` section moves: an SQLite database in WAL mode, perhaps beside small files.

    POST /fill/ROWS/FILES   makes them
    POST /write             commits a small row
    POST /rewrite           rewrites ten rows of the first megabyte, so the log soon spills into the database's file
    POST /owe/CHANGE        has it make that change when it is told to stop, and so after any first copy
    POST /watch             has it note from now on how long each freeze lasts
    POST /assign            tells a warm instance that it has its folder

Each answers with what it knows. It writes how long it took to stop to the file that its argument names.
"""

import json
import os
import random
import signal
import sqlite3
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import closing
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import TCPServer

ROW_BYTES = 4000  # so a row has a page to itself
CHANGED_ROWS = 250
FILE_BYTES = 1000
CHANGED_FILES = 100
_TICK_S = 0.0005
_SIGNALS = {signal.SIGTERM, signal.SIGCONT, signal.SIGUSR1}


class Data:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._database = sqlite3.connect(folder / "data.db", isolation_level=None, check_same_thread=False)
        self._database.execute("pragma journal_mode = wal")
        self._database.execute("create table if not exists rows (body blob)")
        self._database.execute("create table if not exists events (kind text)")

    def fill(self, rows: int, files: int) -> None:
        self._database.execute("pragma journal_mode = off")  # or all of it would be written twice
        self._database.execute("begin")
        self._database.executemany("insert into rows values (randomblob(?))", [(ROW_BYTES,)] * rows)
        self._database.execute("commit")
        self._database.execute("pragma journal_mode = wal")
        for serial in range(files):
            path = self._folder / str(serial % 100) / str(serial)
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(random.randbytes(FILE_BYTES))

    def change(self, kind: str) -> None:
        """Rewrites a megabyte of rows that are `adjacent` or `scattered`, or else some `files`."""
        if kind == "files":
            for serial in range(CHANGED_FILES):
                (self._folder / str(serial) / str(serial)).write_bytes(random.randbytes(FILE_BYTES))
        else:
            rows = range(1, self._database.execute("select max(rowid) + 1 from rows").fetchone()[0])
            first = random.randrange(len(rows) - CHANGED_ROWS + 1)
            chosen = random.sample(rows, CHANGED_ROWS) if kind == "scattered" else rows[first : first + CHANGED_ROWS]
            self.rewrite(chosen)
        self.note()

    def rewrite(self, rows: Iterable[int]) -> None:
        listed = ",".join(map(str, rows))
        self._database.execute(f"update rows set body = randomblob({ROW_BYTES}) where rowid in ({listed})")

    def note(self) -> int:
        """Returns how many writes and changes there have been."""
        return self._database.execute("insert into events values ('')").lastrowid or 0

    def close(self) -> None:
        self._database.close()


class Server(TCPServer):
    allow_reuse_address = True
    data: Data | None = None
    owed = ""
    start_s = 0.0
    freezes_s: list[float]


class Handler(BaseHTTPRequestHandler):
    server: Server

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server, (_, order, *words), events = self.server, self.path.split("/"), 0
        data = server.data = server.data or Data(Path(os.environ["DASDEC_STATE_DIR"]))
        if order == "fill":
            data.fill(*map(int, words))
        elif order == "write":
            events = data.note()
        elif order == "rewrite":
            data.rewrite(random.sample(range(1, CHANGED_ROWS + 1), 10))
        elif order == "owe":
            server.owed = words[0]
        elif order == "watch":
            os.kill(os.getpid(), signal.SIGUSR1)
        known = {"datacenter": os.environ["DASDEC_DATACENTER"], "warm": not os.environ.get("DASDEC_SERVICE")}
        body = json.dumps(known | {"events": events, "start_s": server.start_s, "freezes_s": server.freezes_s})
        self.wfile.write(f"HTTP/1.0 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


def _note_freezes(freezes_s: list[float]) -> None:
    """Until SIGTERM. A freeze is the gap between two ticks, and its SIGCONT is seen at its end or a tick later."""
    ticked, gaps = time.monotonic(), (0.0, 0.0)
    while not (caught := signal.sigtimedwait(_SIGNALS, _TICK_S)) or caught.si_signo != signal.SIGTERM:
        now = time.monotonic()
        ticked, gaps = now, (gaps[1], now - ticked)
        if caught and caught.si_signo == signal.SIGCONT:
            freezes_s.append(max(gaps))


def main() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    server = Server((os.environ["DASDEC_IP"], int(os.environ["DASDEC_PORT"])), Handler)
    # Its processor time is the least that its start can have taken. Whatever it waited for counts against DASDEC.
    server.start_s, server.freezes_s = time.process_time(), []
    threading.Thread(target=server.serve_forever, daemon=True).start()
    if signal.sigwait({signal.SIGTERM, signal.SIGUSR1}) == signal.SIGUSR1:
        _note_freezes(server.freezes_s)
    if server.data:
        began = time.monotonic()
        with closing(server.data):
            if server.owed:
                server.data.change(server.owed)
        Path(sys.argv[1]).write_text(str(time.monotonic() - began))
    os._exit(0)


if __name__ == "__main__":
    main()
