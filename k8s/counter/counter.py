"""A sample workload: one user's counter, which keeps its count as DASDEC moves it.

POST / adds one, and GET / only reads. Both answer {"service": ..., "count": ..., "datacenter": ...}.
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

from handoff import PATH, GoneError, Handoff

MAX_BODY_BYTES = 65536
LONGEST_DRAIN_S = 20.0  # SIGKILL comes 30 s after SIGTERM, and the hand-off needs the rest

log = logging.getLogger("counter")


class Server(ThreadingTCPServer):
    """Not http.server's own, which looks up its host name first and so starts slowly where DNS is slow."""

    allow_reuse_address = True
    request_queue_size = 128

    def __init__(self, ip: str, port: int, handoff: Handoff, identity: dict[str, str]) -> None:
        self.handoff = handoff
        self.identity = identity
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
            if self.path != PATH:
                self._count(lambda count: count + 1)
            elif record := self.server.handoff.answer(json.loads(body)):
                self._reply(HTTPStatus.OK, record)
            else:
                self._reply(HTTPStatus.MISDIRECTED_REQUEST, {"error": "this instance is another user's"})
        except (ValueError, LookupError, TypeError) as error:
            self._reply(HTTPStatus.BAD_REQUEST, {"error": f"bad request: {error!r}"})

    def _count(self, change: Callable[[int], int]) -> None:
        if self.path != "/":
            self._reply(HTTPStatus.NOT_FOUND, {"error": "the counter is at /"})
            return
        self.server.last_call = time.monotonic()
        try:
            count = self.server.handoff.update(change)
        except GoneError:
            self._reply(HTTPStatus.GONE, {"error": "the service has moved, and this call did not count"})
        else:
            self._reply(HTTPStatus.OK, self.server.identity | {"count": count})

    def _reply(self, status: HTTPStatus, content: dict[str, Any]) -> None:
        body = json.dumps(content).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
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
        ip, port = os.environ["DASDEC_IP"], int(os.environ["DASDEC_PORT"])
        service, datacenter = os.environ["DASDEC_SERVICE"], os.environ["DASDEC_DATACENTER"]
        predecessor, file = os.environ["DASDEC_PREDECESSOR"], Path(os.environ["DASDEC_SCRATCH_DIR"], "record.json")
    except KeyError as error:
        parser.error(f"{error.args[0]} is not set: a datacenter runs this program, as a class's workload")

    address = f"[{ip}]:{port}" if ":" in ip else f"{ip}:{port}"
    handoff = Handoff(service, address, predecessor, 0, file, options.patience_s)
    # Listening means ready, and the old instance is stopped soon after. So the state comes first.
    try:
        count = handoff.join(halted)
    except GoneError:
        return
    with Server(ip, port, handoff, {"service": service, "datacenter": datacenter}) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,)).start()
        log.info("serving on %s, from a count of %d", address, count)
        while not halted.wait(0.2):  # a signal that lands on another thread does not interrupt the wait
            pass
        # Clients learn of the new endpoint a little later than the datacenter does.
        halted_at = time.monotonic()
        while (now := time.monotonic()) < halted_at + LONGEST_DRAIN_S:
            if now > max(halted_at, server.last_call) + options.quiet_s:
                break
            time.sleep(0.05)
        handoff.leave()
        server.shutdown()


if __name__ == "__main__":
    main()
