"""A workload that tells what reached it. It notes each request in the file that its argument names."""

import base64
import hashlib
import json
import os
import sys
import time
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

WEBSOCKET_GUID = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
me = {"service": os.environ.get("DASDEC_SERVICE"), "datacenter": os.environ["DASDEC_DATACENTER"], "pid": os.getpid()}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with open(sys.argv[1], "a") as journal:
            journal.write(json.dumps([me["service"], self.command, self.path]) + "\n")
        if self.path == "/drop":
            self.close_connection = True
        elif self.path == "/stream":
            self.stream()
        elif self.path == "/events":
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: first\n\n")
            self.rfile.read()
        elif self.headers["Upgrade"] == "websocket":
            self.echo_frames()
        else:
            while self.path.startswith("/slow") and not os.path.exists(sys.argv[1] + "." + self.path[1:]):
                time.sleep(0.02)
            headers = {name.lower(): self.headers.get_all(name) for name in self.headers}
            seen = {"headers": headers, "sha256": hashlib.sha256(body).hexdigest(), "peer": self.client_address[1]}
            if folder := os.environ.get("DASDEC_STATE_DIR"):
                with open(os.path.join(folder, "tally"), "ab", buffering=0) as tally:
                    tally.write(b".")
                    seen["tally"] = tally.tell()
            answer = json.dumps(me | seen).encode()
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(answer), answer))

    do_POST = do_GET

    def stream(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n6\r\nfirst\n\r\n")
        while not os.path.exists(sys.argv[1] + ".go"):
            time.sleep(0.02)
        self.wfile.write(b"5\r\nlast\n\r\n0\r\n\r\n")

    def echo_frames(self):
        digest = hashlib.sha1((self.headers["Sec-WebSocket-Key"] + WEBSOCKET_GUID).encode()).digest()
        self.wfile.write(
            b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Accept: %b\r\n\r\n" % base64.b64encode(digest)
        )
        while head := self.rfile.read(2):
            mask, data = self.rfile.read(4), self.rfile.read(head[1] & 127)
            self.wfile.write(bytes([head[0], len(data), *(byte ^ mask[i % 4] for i, byte in enumerate(data))]))
        self.close_connection = True

    def log_message(self, *_):
        pass


class Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 512


while os.path.exists(sys.argv[1] + ".wait"):
    time.sleep(0.02)
Server((os.environ["DASDEC_IP"], int(os.environ["DASDEC_PORT"])), Handler).serve_forever()
