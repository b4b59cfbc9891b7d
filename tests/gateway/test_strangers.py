"""A device reaches its own instance, and nothing else."""

import asyncio
import base64
import hmac
import json
import re
import threading
import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from tests.gateway.rig import ask, connect, eventually, named, topology_with

from dasdec.model.errors import InputError
from dasdec.node import limits
from dasdec.node.gateway.credentials import RefusedError, identifier

KEY, OTHER_KEY = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
ODD_IDS = [
    "two words",
    'it\'s "quoted" `too`',
    "$(touch pwned)",
    "Zoë 中文 🙂",
    "a; clear map #0 <<",
    "a|127.0.0.1|22|9999999999",
    "%[src] 100%41 \\",
    "a+b, c",
    "vouched",
    "é" * 128,
]


def pem(key):
    return key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def token(service="alice", key=KEY, algorithm="ES256", **claims):
    claims = {"sub": service, "exp": int(time.time()) + 3600, "iss": "us", "aud": "edge"} | claims
    return jwt.encode({name: value for name, value in claims.items() if value is not None}, key, algorithm)


def bearer(text):
    return {"Authorization": f"Bearer {text}"}


def encode(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def bad_tokens():
    head, body, signature = token().split(".")
    as_hmac = f"{encode(json.dumps({'alg': 'HS256'}).encode())}.{body}"
    return {
        "forged": token(key=OTHER_KEY),
        "another user's id under my signature": f"{head}.{token('bob').split('.')[1]}.{signature}",
        "unsigned": token(key=None, algorithm="none"),
        "stripped": f"{head}.{body}.",
        "signed with the public key": f"{as_hmac}.{encode(hmac.digest(pem(KEY).encode(), as_hmac.encode(), 'sha256'))}",
        "expired": token(exp=int(time.time()) - 1),
        "eternal": token(exp=None),
        "expiry of no time": token(exp=[1]),
        "expiry at infinity": token(exp=float("inf")),
        "not yet valid": token(nbf=int(time.time()) + 3600),
        "another issuer's": token(iss="them"),
        "for another audience": token(aud="mail"),
        "of nobody": token(None),
        "of a number": token(7),
        "with a newline": token("alice\nadd map"),
        "nested deeply": f"{encode(b'[' * 5000)}.{body}.{signature}",
        "noise": "ÿ.a.b",
    }


JWT = {"auth": "jwt", "key": pem(KEY), "issuer": "us", "audience": "edge"}


async def test_only_a_good_token_gets_in_and_only_to_its_own_instance(start):
    city = await start(gateway=JWT)
    for service in ("alice", "bob"):
        assert (await city.call("home", bearer(token(service)))).json["service"] == service
    tries = {why: bearer(text) for why, text in bad_tokens().items()} | {"no token": named("alice")}
    for why, headers in tries.items():
        refused = await city.call("home", headers)
        assert (refused.status, refused.headers["WWW-Authenticate"]) == (401, "Bearer"), why
    assert await city.metric("gateway_errors_total", "home", reason="unauthorized") == len(tries)
    assert len(city.requests_seen()) == 2

    posing = (await city.call("home", bearer(token("alice")) | named("bob") | {"Dasdec_Service": "bob"})).json
    assert "bob" not in str(posing)
    assert (posing["service"], posing["headers"]["dasdec-service"]) == ("alice", ["alice"])
    assert (await city.call("home", bearer(token(ODD_IDS[1])))).json["service"] == ODD_IDS[1]
    assert (await city.call("home", bearer(token(padding="x" * 5_700)))).json["service"] == "alice"  # near 8,000 bytes


async def test_a_route_ends_with_its_token_and_a_user_has_only_so_many(start):
    city = await start(gateway=JWT)
    for serial in range(12):
        await city.call("home", bearer(token(jti=str(serial))))
    assert len(city.routes("home")) == 8
    expiry = int(time.time()) + 3
    brief = bearer(token(exp=expiry))
    assert (await city.call("home", brief)).status == 200
    await asyncio.sleep(expiry - time.time() + 0.05)
    assert (await city.call("home", brief)).status == 401


async def test_an_id_stays_text(start):
    city = await start()
    for service in ODD_IDS * 2:  # asked about, and then from the map
        answer = (await city.call("home", service)).json
        assert (answer["service"], answer["headers"]["dasdec-service"]) == (service, [*named(service).values()])
    for bad in ("", "a%0Aadd%20map", "a%0D%0AX:%20y", "%00", "%FF", "x" * 257, "x" * 10_000):
        assert (await city.call("home", {"Dasdec-Service": bad})).status == 400, bad
    assert (await city.call("home", {})).status == 400
    assert (await city.call("home", {"Dasdec-Service": "Zoë 中文 🙂".encode()})).json["service"] == "Zoë 中文 🙂"
    assert await city.users() == sorted(ODD_IDS)
    assert await city.metric("gateway_requests_total", "park") == 0
    routes = city.routes("home")
    assert len(routes) == len(ODD_IDS) + 1
    for key, value in routes:
        assert re.fullmatch(r"[0-9A-F]{64} 127\.0\.0\.1(\|[-\w.~%/]*){8}\|process", f"{key} {value}", re.ASCII)


async def test_no_spelling_reaches_the_assign_path(start):
    city = await start()
    allowed = ["/assignments", "/tasks/5/assign", "/tasks/a%20b/assign", "/?next=/assign", "/a//b;c", "/%C3%A9"]
    for path in allowed:
        assert (await city.call("home", "alice", path, "POST")).status == 200, path
    spellings = [
        *("/assign", "/assign/", "/assign?x", "/ASSIGN", "/assign.json", "/assign;x", "/assign#x", "/assign/more"),
        *("//assign", "/./assign", "/x/../assign", "/x/%2e%2E/assign", "/%61ssign", "/%2Fassign", "/\\assign"),
        *("//host/assign", "/;x/assign", "/%zz/../assign", "/assign%00", "/%00/../assign", "/assign%20"),
        *("http://host/assign", "http://host/x/../assign", "assign", "http:/assign", "*", "/x/..;/assign"),
    ]
    for path in spellings:
        request = f"POST {path} HTTP/1.1\r\nHost: host\r\nDasdec-Service: alice\r\nContent-Length: 0\r\n\r\n"
        assert await city.status_of_raw("home", request.encode()) in (400, 403), path
    assert len(city.requests_seen()) == len(allowed)


async def test_a_device_cannot_choose_where_its_request_goes_or_open_a_tunnel(start):
    city = await start()
    control = city.cluster.addresses["home"]
    assert (await city.call("home", "alice", f"http://{control}/")).json["service"] == "alice"
    tunnel = f"CONNECT {control} HTTP/1.1\r\nHost: {control}\r\nDasdec-Service: alice\r\n\r\n"
    assert await city.status_of_raw("home", tunnel.encode()) == 400
    for protocols in ("h2c", "websocket, h2c", "h2c, websocket"):
        upgrade = named("alice") | {"Connection": "Upgrade", "Upgrade": protocols, "Sec-WebSocket-Key": "a" * 22 + "=="}
        assert "upgrade" not in (await city.call("home", upgrade)).json["headers"]


async def test_new_ids_are_limited_and_known_ones_are_not(start):
    city = await start(gateway={"auth": "none", "newIdsPerSecond": 1})
    await city.call("home", "alice")
    began = time.monotonic()
    answers = await asyncio.gather(*(city.call("home", f"stranger-{serial}") for serial in range(15)))
    admitted = [answer for answer in answers if answer.status == 200]
    assert len(admitted) <= 1 + time.monotonic() - began
    assert {(a.status, a.headers["Retry-After"]) for a in answers if a not in admitted} == {(503, "1")}
    assert len(await city.users()) == 1 + len(admitted)
    assert {(await city.call("home", "alice")).status for _ in range(15)} == {200}


async def test_a_bad_token_that_is_repeated_stops_at_haproxy_and_keeps_nobody_else_out(start):
    city = await start(gateway=JWT)
    forged = bearer(token(key=OTHER_KEY))

    def flood():
        with connect(city.cluster.gateways["home"]) as connection:
            return any(ask(connection, forged).status == 429 for _ in range(20_000))

    for newcomer in ("alice", "bob", "carol"):
        assert await asyncio.to_thread(flood)
        assert (await city.call("home", bearer(token(newcomer)))).json["service"] == newcomer


async def test_a_flood_of_new_bad_tokens_takes_turns_and_good_ones_from_its_address_get_in(start):
    city = await start(gateway=JWT)
    stop, statuses, forged = threading.Event(), [], token(key=OTHER_KEY)

    def flood(number):
        with connect(city.cluster.gateways["home"]) as connection:
            while not stop.is_set():
                statuses.append(ask(connection, bearer(f"{forged}{number}x{len(statuses)}")).status)

    async def is_flooded():
        return len(statuses) > 300

    floods = [threading.Thread(target=flood, args=[number]) for number in range(8)]
    began = time.monotonic()
    for thread in floods:
        thread.start()
    try:
        await eventually(is_flooded)
        for newcomer in (f"user-{serial}" for serial in range(5)):
            assert (await city.call("home", bearer(token(newcomer)))).json["service"] == newcomer
    finally:
        stop.set()
        for thread in floods:
            await asyncio.to_thread(thread.join)
    assert set(statuses) == {401}
    assert len(statuses) <= limits.SUSPECTS_A_SECOND * (time.monotonic() - began + 0.5)


@pytest.mark.parametrize(
    ("key", "algorithm"),
    [(rsa.generate_private_key(65537, 2048), "RS256"), (ed25519.Ed25519PrivateKey.generate(), "EdDSA")],
)
def test_any_of_several_keys_serves_even_if_yaml_folded_their_lines(key, algorithm):
    keys = (pem(KEY) + pem(key)).replace("\n", " ")
    identify = identifier(topology_with("", gateway=JWT | {"key": keys}).gateway("home"))
    for text in (token(), token(key=key, algorithm=algorithm)):
        assert identify(f"bearer {text}".encode()).service == "alice"
    with pytest.raises(RefusedError, match="not signed by a key"):
        identify(f"Bearer {token(key=OTHER_KEY)}".encode())


@pytest.mark.parametrize(
    ("gateway", "complaint"),
    [
        ({}, "gateway.auth: this field is required"),
        ({"auth": "jwt"}, "needs key"),
        ({"auth": "none", "key": pem(KEY)}, "go with auth: jwt"),
        ({"auth": "jwt", "key": "hunter2"}, "a shared secret is not taken"),
        ({"auth": "jwt", "key": pem(KEY).replace("MF", "!!")}, "cannot be read"),
        ({"auth": "jwt", "key": pem(rsa.generate_private_key(65537, 1024))}, "at least 2048 bits"),
        (
            {"auth": "jwt", "key": KEY.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()},
            "give only the public one",
        ),
        ({"auth": "none", "holdTimeout": "1h"}, "holdTimeout must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_gateway_that_could_not_work_is_refused_with_the_cause(gateway, complaint):
    with pytest.raises(InputError, match=complaint):
        topology_with("", gateway=gateway)
