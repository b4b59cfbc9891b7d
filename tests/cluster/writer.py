"""A device inside the cluster, for a WebDAV server: `python3 -c SOURCE USER CLASS`. It answers each line with a line.

    write GATEWAY   from now on, puts one new file after another through that HOST:PORT. It answers once one is stored
    check GATEWAY   stops writing, reads back every file that was ever acknowledged, and answers in JSON

It never repeats a write.
"""

import itertools
import json
import sys
import threading
import time
from contextlib import closing
from http.client import HTTPConnection, HTTPException

user, service_class = sys.argv[1:]
gateway, turn = "", threading.Lock()  # the turn is held for each write
acknowledged, failures, waits_s = [], [], []


def call(address, method, number, body=None):
    with closing(HTTPConnection(address, timeout=120)) as connection:
        connection.request(method, f"/{number}", body, {"Dasdec-Service": user, "Dasdec-Class": service_class})
        response = connection.getresponse()
        return response.status, response.read()


def content(number):
    return f"write {number} of {user}\n".encode() * 50


def write():
    for number in itertools.count():
        time.sleep(0.05)
        with turn:
            if gateway:
                began = time.monotonic()
                try:
                    status, body = call(gateway, "PUT", number, content(number))
                except (OSError, HTTPException) as error:
                    status, body = 0, repr(error).encode()
                waits_s.append(time.monotonic() - began)
                if status == 201:
                    acknowledged.append(number)
                else:
                    failures.append(f"{status} {body[:200]}")


threading.Thread(target=write, daemon=True).start()
for line in sys.stdin:
    order, address = line.split()
    with turn:
        gateway, before = address if order == "write" else "", len(acknowledged)
    while gateway and len(acknowledged) == before:
        time.sleep(0.01)
    if gateway:
        print("{}", flush=True)
    else:
        lost = [number for number in acknowledged if call(address, "GET", number) != (200, content(number))]
        report = {"acknowledged": len(acknowledged), "lost": lost, "failures": failures}
        print(json.dumps(report | {"longest_s": max(waits_s, default=0)}), flush=True)
