"""A sample workload: one user's counter, which keeps its count as DASDEC moves it.

POST / adds one, and GET / only reads. Both answer {"service": ..., "count": ..., "datacenter": ...}.
Started with no DASDEC_SERVICE, it is a warm instance: it listens at once, and a POST to /assign says whose it is.
"""

import argparse
import ipaddress
import json
import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import unquote

from handoff import PATH, SECRET_HEADER, GoneError, Handoff, Keys, is_same

ASSIGN_PATH = "/assign"
MAX_BODY_BYTES = 65536
LONGEST_DRAIN_S = 20.0  # SIGKILL comes 30 s after SIGTERM, and the hand-off needs the rest
NOT_YOURS = {"error": "this instance is not that user's"}

log = logging.getLogger("counter")


class Counter:
    """It has one user for life."""

    def __init__(self, address: str, key: str, file: Path, patience_s: float, halted: threading.Event) -> None:
        self.service = ""
        self.key = key
        self.handoff: Handoff | None = None
        self._address, self._file, self._patience_s, self._halted = address, file, patience_s, halted
        self._lock = threading.Lock()

    def assign(self, service: str, predecessor: str, predecessor_key: str) -> bool:
        """Fetches that user's count, unless this instance is another's. Raises GoneError if it is halted first."""
        with self._lock:
            if self.handoff is None:
                keys = Keys(self.key, predecessor_key)
                self.handoff = Handoff(service, self._address, predecessor, 0, self._file, self._patience_s, keys)
                self.service = service
        if service == self.service:
            log.info("serving on %s, from a count of %d", self._address, self.handoff.join(self._halted))
        return service == self.service


class Server(ThreadingTCPServer):
    """Not http.server's own, which looks up its host name first and so starts slowly where DNS is slow."""

    allow_reuse_address = True
    request_queue_size = 128

    def __init__(self, ip: str, port: int, counter: Counter, datacenter: str) -> None:
        self.counter = counter
        self.datacenter = datacenter
        self.last_call = 0.0
        self.address_family = socket.AF_INET6 if ":" in ip else socket.AF_INET
        # In a pod it listens on every address, because `kubectl port-forward` arrives on loopback.
        super().__init__((ip if ipaddress.ip_address(ip).is_loopback else "", port), Handler)


class Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 5

    def do_GET(self) -> None:
        self._count(lambda count: count)

    def do_POST(self) -> None:
        try:
            length = int(self.headers.get("Content-Length", 0))
            if not 0 <= length <= MAX_BODY_BYTES:
                raise ValueError(f"the body may have {MAX_BODY_BYTES} bytes at most")
            body = self.rfile.read(length)
            # A gateway sets this header on all that it lets through, and a device may only count.
            if self.path not in (PATH, ASSIGN_PATH) or "Dasdec-Service" in self.headers:
                self._count(lambda count: count + 1)
            elif answer := self._answer_peer(json.loads(body)):
                handoff = self.server.counter.handoff
                self._reply(HTTPStatus.OK, answer, handoff.secret if handoff else "")
            else:
                self._reply(HTTPStatus.MISDIRECTED_REQUEST, NOT_YOURS)
        except GoneError:
            self._reply(HTTPStatus.GONE, {"error": "this instance is stopping"})
        except (ValueError, LookupError, TypeError) as error:
            self._reply(HTTPStatus.BAD_REQUEST, {"error": f"bad request: {error!r}"})

    def _answer_peer(self, message: dict[str, Any]) -> dict[str, Any] | None:
        counter = self.server.counter
        if self.path == ASSIGN_PATH:
            if not is_same(counter.key, self.headers["Dasdec-Key"]):
                return None  # only its datacenter knows its key
            predecessor = message["predecessor"], self.headers.get("Dasdec-Predecessor-Key", "")
            return message if counter.assign(message["service"], *predecessor) else None
        return counter.handoff.answer(message) if counter.handoff else None

    def _count(self, change: Callable[[int], int]) -> None:
        counter, caller = self.server.counter, self.headers.get("Dasdec-Service")
        if self.path != "/":
            self._reply(HTTPStatus.NOT_FOUND, {"error": "the counter is at /"})
            return
        if counter.handoff is None or (caller and unquote(caller) != counter.service):
            self._reply(HTTPStatus.MISDIRECTED_REQUEST, NOT_YOURS)
            return
        self.server.last_call = time.monotonic()
        try:
            count = counter.handoff.update(change)
        except GoneError:
            self._reply(HTTPStatus.GONE, {"error": "the service has moved, and this call did not count"})
        else:
            answer = {"service": counter.service, "datacenter": self.server.datacenter, "count": count}
            self._reply(HTTPStatus.OK, answer)

    def _reply(self, status: HTTPStatus, content: dict[str, Any], secret: str = "") -> None:
        body = json.dumps(content).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        if secret:
            self.send_header(SECRET_HEADER, secret)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)


def main() -> None:
    halted = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: halted.set())

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quiet-s", type=float, default=2, help="after SIGTERM, exit once calls pause for this long")
    parser.add_argument("--patience-s", type=float, default=10, help="give up on a silent instance after this long")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    try:
        ip, port, key = os.environ["DASDEC_IP"], int(os.environ["DASDEC_PORT"]), os.environ["DASDEC_KEY"]
        service, datacenter = os.environ.get("DASDEC_SERVICE"), os.environ["DASDEC_DATACENTER"]
        predecessor, file = os.environ["DASDEC_PREDECESSOR"], Path(os.environ["DASDEC_SCRATCH_DIR"], "record.json")
    except KeyError as error:
        parser.error(f"{error.args[0]} is not set: a datacenter runs this program, as a class's workload")

    address = f"[{ip}]:{port}" if ":" in ip else f"{ip}:{port}"
    counter = Counter(address, key, file, options.patience_s, halted)
    # Listening means ready, and the old instance is stopped soon after. So the state comes first.
    try:
        if service:
            counter.assign(service, predecessor, os.environ.get("DASDEC_PREDECESSOR_KEY", ""))
    except GoneError:
        if counter.handoff:
            counter.handoff.give_back()
        return
    with Server(ip, port, counter, datacenter) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,)).start()
        while not halted.wait(0.2):  # a signal that lands on another thread does not interrupt the wait
            pass
        if counter.handoff and not server.last_call:
            counter.handoff.give_back()
        # Clients learn of the new endpoint a little later than the datacenter does.
        halted_at = time.monotonic()
        while counter.handoff and (now := time.monotonic()) < halted_at + LONGEST_DRAIN_S:
            if now > max(halted_at, server.last_call) + options.quiet_s:
                break
            time.sleep(0.05)
        if counter.handoff:
            counter.handoff.leave()
        server.shutdown()


if __name__ == "__main__":
    main()
