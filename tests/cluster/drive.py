"""A device inside the cluster: `python3 - USER CLASS PAUSE_S POA...`. It adds one at each PoA until that PoA hosts it.

A PoA of another namespace is POA.NAMESPACE. With POA=HOST, it waits for that host instead.

It never retries, and fails unless every count is one more than the last. It prints a line of JSON for each PoA.
"""

import json
import socket
import sys
import time
from contextlib import closing
from http.client import HTTPConnection

user, service_class, pause_s, *stops = sys.argv[1:]
count = None
for stop in stops:
    poa, _, host = stop.partition("=")
    time.sleep(float(pause_s))
    gateway, began = socket.gethostbyname(f"dasdec-{poa}"), time.perf_counter()
    while True:
        with closing(HTTPConnection(gateway, 8080, timeout=60)) as connection:
            connection.request("POST", "/", headers={"Dasdec-Service": user, "Dasdec-Class": service_class})
            response = connection.getresponse()
            assert response.status == 200, (response.status, response.read())
            answer = json.load(response)
        assert count is None or answer["count"] == count + 1, (count, answer)
        count = answer["count"]
        if answer["datacenter"] == (host or poa.partition(".")[0]):
            break
        time.sleep(0.01)
    print(json.dumps({"count": count, "elapsed_s": time.perf_counter() - began}))
