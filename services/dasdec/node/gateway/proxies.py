"""The parts of HAProxy's configuration that find a device's true address behind `trustedProxies`.

They make it the request's source, from which the rest of the configuration takes it. With no proxies they are empty.
"""

from collections.abc import Sequence
from pathlib import Path

_MOST_HOPS = 8
_NETWORKS_A_LINE = 32  # HAProxy takes 64 words
_KEPT_HEADERS = ("Proto", "Host", "Port")  # of X-Forwarded-*: what a proxy that ends TLS knows, and the gateway cannot
_PROXY_V1, _PROXY_V2 = b"PROXY ".hex(), b"\r\n\r\n\0\r".hex()


def sections(networks: Sequence[str], relay_socket: Path) -> dict[str, str]:
    """By their names in haproxy.cfg."""
    headers = [
        f"http-request add-header X-Forwarded-{name} %[var(req.{name})] if {{ var(req.{name}) -m found }}"
        for name in _KEPT_HEADERS
    ]
    texts = {
        "proxy_rules": _indented(_rules(networks, relay_socket)),
        "proxy_headers": _indented(headers),
        "proxy_backend": "\nbackend relay\n" + _indented(["mode tcp", f'server self "unix@{relay_socket}"']),
    }
    return texts if networks else dict.fromkeys(texts, "")


def _rules(networks: Sequence[str], relay_socket: Path) -> list[str]:
    hops = ["src", *(f"req.hdr_ip(x-forwarded-for,-{hop})" for hop in range(1, _MOST_HOPS + 1))]
    rules = [
        f"acl trusted{number} {hop} {' '.join(networks[first : first + _NETWORKS_A_LINE])}"
        for number, hop in enumerate(hops[:-1])
        for first in range(0, len(networks), _NETWORKS_A_LINE)
    ]
    rules += [
        "# A port either demands a PROXY header or refuses it, so a connection that has one is relayed to another.",
        "mode tcp",
        f'bind "unix@{relay_socket}" mode 600 accept-proxy',
        f"acl has_proxy_header req.payload(0,6) -m bin {_PROXY_V1} {_PROXY_V2}",
        "tcp-request inspect-delay 10s",
        "tcp-request content accept if trusted0 has_proxy_header",
        "tcp-request content switch-mode http",
        "use_backend relay if trusted0 has_proxy_header",
    ]
    rules += [f"http-request set-var(req.{name}) req.hdr(x-forwarded-{name}) if trusted0" for name in _KEPT_HEADERS]
    rules.append("# Each proxy appends its caller, so a hop is believed only if all those to its right are trusted.")
    for number in range(1, len(hops)):
        believed = " ".join(f"trusted{nearer}" for nearer in range(number))
        rules.append(f"http-request set-var(req.source) {hops[number]} if {believed}")
    return [*rules, "http-request set-src var(req.source)"]


def _indented(lines: Sequence[str]) -> str:
    return "".join(f"    {line}\n" for line in lines)
