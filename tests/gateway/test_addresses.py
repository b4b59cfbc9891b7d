"""An instance is told its device's true address, and never one that the device made up."""

import asyncio
import json
import socket
import struct
from contextlib import ExitStack
from http.client import HTTPResponse

from tests.workloads.rig import PATIENCE_S

PROXY, INNER_PROXY, DEVICE = "127.0.0.2", "10.1.2.3", "127.0.0.3"
BEHIND_PROXIES = {"auth": "none", "trustedProxies": [PROXY, *(f"10.{number}.0.0/16" for number in range(100))]}
FORGED = [
    *("X-Forwarded-For", "X_Forwarded_For", "x-forwarded_for", "Forwarded", "X-Real-IP", "X_Real_IP", "X-Client-IP"),
    *("X-Forwarded-Host", "X-Forwarded-Proto", "X_Forwarded_Proto", "X-Forwarded-User", "True-Client-IP"),
]


async def heard(city, source, *requests, preamble=b""):
    """For each request on one connection, the headers that reached the instance, or else the status."""

    def send():
        host, port = city.cluster.gateways["home"].split(":")
        with ExitStack() as stack:
            connection = stack.enter_context(socket.create_connection((host, int(port)), PATIENCE_S, (source, 0)))
            for serial, lines in enumerate(requests):
                request = "\r\n".join(["GET / HTTP/1.1", "Dasdec-Service: alice", *lines, "", ""]).encode()
                connection.sendall(request if serial else preamble + request)
                response = stack.enter_context(HTTPResponse(connection))
                response.begin()
                yield json.load(response)["headers"] if response.status == 200 else response.status

    return await asyncio.to_thread(list, send())


def told(address):
    return {"dasdec-service": ["alice"], "x-forwarded-for": [address]}


async def test_with_no_trusted_proxy_the_address_is_the_connections(start):
    city = await start()
    assert await heard(city, DEVICE, [], [f"{name}: 6.6.6.6" for name in FORGED]) == [told(DEVICE)] * 2


async def test_the_address_is_the_rightmost_hop_that_is_not_a_trusted_proxy(start):
    city = await start(gateway=BEHIND_PROXIES)
    cases = {
        "192.0.2.1": ["X-Forwarded-For: 6.6.6.6, 192.0.2.1"],
        PROXY: [],
        "192.0.2.2": ["X-Forwarded-For: 6.6.6.6, 10.0.0.1, 192.0.2.2", f"X-Forwarded-For: 10.99.0.1,{INNER_PROXY}"],
        "2001:db8::1": ["X-Forwarded-For: 2001:db8::1", "X-Real-IP: 6.6.6.6", "X_Forwarded_For: 6.6.6.6"],
        INNER_PROXY: [f"X-Forwarded-For: 6.6.6.6, unknown, {INNER_PROXY}"],
    }
    assert await heard(city, PROXY, *cases.values()) == [told(address) for address in cases]
    assert await heard(city, PROXY, ["X-Forwarded-Proto: https"]) == [told(PROXY) | {"x-forwarded-proto": ["https"]}]
    assert await heard(city, DEVICE, [f"{name}: {INNER_PROXY}" for name in FORGED]) == [told(DEVICE)]


async def test_a_proxy_header_is_believed_only_from_a_trusted_proxy(start):
    city = await start(gateway=BEHIND_PROXIES)
    addresses = socket.inet_aton("192.0.2.7") + socket.inet_aton("192.0.2.8")
    second_version = b"\r\n\r\n\0\r\nQUIT\n\x21\x11" + struct.pack("!H8sHH", 12, addresses, 1000, 80)
    forged = [f"{name}: 6.6.6.6" for name in FORGED]
    for preamble in (b"PROXY TCP4 192.0.2.7 192.0.2.8 1000 80\r\n", second_version):
        assert await heard(city, PROXY, forged, forged, preamble=preamble) == [told("192.0.2.7")] * 2
        assert await heard(city, DEVICE, [], preamble=preamble) == [400]
