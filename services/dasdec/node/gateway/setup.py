"""What is in the folder that a datacenter shares with its HAProxy."""

import re
import socket
from contextlib import suppress
from importlib.resources import files
from ipaddress import IPv6Network
from pathlib import Path
from string import Template

from dasdec.model.errors import InputError
from dasdec.model.gateway import GatewaySettings
from dasdec.model.local_config import LocalConfig
from dasdec.node import limits
from dasdec.node.gateway import folder as shared_folder
from dasdec.node.gateway import proxies
from dasdec.node.rpc.transport import split_address

CONFIG_FILE = "haproxy.cfg"
MAP_FILE = "routes.map"
RUNTIME_SOCKET = "haproxy.sock"
ENTRY_SOCKET = "door.sock"  # an HAProxy that outlives the datacenter goes on using the name that it started with
TUNNEL_SOCKET = "tunnel.sock"
RELAY_SOCKET = "relay.sock"
FAR_NETWORK = IPv6Network("100::/64")  # for addresses that are never routed (RFC 6666)
TRAFFIC_TABLE = "traffic"
STREAMS_TABLE = "streams"
VOUCH_KEY = "vouched"

_MAX_FOLDER_BYTES = 75  # a socket's whole path may have about 100, and HAProxy binds under a longer name first
_LONGEST_TIMER_MS = 2**31 - 1


def write_folder(folder: Path, listen: str, local: LocalConfig, settings: GatewaySettings) -> None:
    """The configuration comes last and at once, since HAProxy may be waiting for it to appear."""
    if not re.fullmatch(r"[-\w./+@]+", str(folder), re.ASCII) or len(str(folder)) > _MAX_FOLDER_BYTES:
        raise InputError(
            f"the gateway's folder {folder} holds sockets, so its path may have {_MAX_FOLDER_BYTES} characters "
            "at most, from letters, digits and - _ . / + @"
        )
    contents = {
        MAP_FILE: "",
        "ask.lua": _source("ask.lua"),
        "prove.lua": _source("prove.lua"),
        CONFIG_FILE: _configuration(folder, listen, local, settings),
    }
    shared_folder.write(folder, contents, (RUNTIME_SOCKET, ENTRY_SOCKET, TUNNEL_SOCKET, RELAY_SOCKET))


def _configuration(folder: Path, listen: str, local: LocalConfig, settings: GatewaySettings) -> str:
    paths = sorted(
        {path.rstrip("/") for entry in local.classes.values() if (path := (entry.workload or {}).get("assignPath"))}
    )
    return Template(_source(CONFIG_FILE)).substitute(
        proxies.sections(settings.trusted_proxies, folder / RELAY_SOCKET),
        folder=folder,
        binds="\n    ".join(f"bind {address}" for address in _bind_addresses(listen)),
        map=folder / MAP_FILE,
        runtime_socket=RUNTIME_SOCKET,
        entry_socket=ENTRY_SOCKET,
        tunnel_socket=TUNNEL_SOCKET,
        far_network=FAR_NETWORK,
        vouch_key=VOUCH_KEY,
        credential_header="authorization" if settings.auth == "jwt" else "dasdec-service",
        patience_s=round(settings.hold_timeout_s) + 2,
        refusals=limits.SUSPECT_REFUSALS,
        suspects_a_second=limits.SUSPECTS_A_SECOND,
        assign_paths=_any_of(paths),
        assign_names=_any_of([path.rpartition("/")[2] for path in paths]),
        traffic_table=TRAFFIC_TABLE,
        streams_table=STREAMS_TABLE,
        traffic_memory_ms=min(round(local.settings.gateway_lease_s / 2 * 1000) or 1, _LONGEST_TIMER_MS),
    )


def _bind_addresses(listen: str) -> list[str]:
    """As for gRPC, [::] means every address, also where IPv6 is switched off."""
    host, port = split_address(listen)
    if not port:
        raise InputError(f"the gateway needs a port of its own, and {listen} names none")
    if host != "::":
        return [f"ipv6@{host}:{port}" if ":" in host else f"{host}:{port}"]
    # With a socket for each family, an instance is told an IPv4 address as such, and not as ::ffff:192.0.2.1.
    addresses = [f"0.0.0.0:{port}"]
    with suppress(OSError):
        socket.socket(socket.AF_INET6).close()
        addresses.append(f"ipv6@:::{port} v6only")
    return addresses


def _any_of(texts: list[str]) -> str:
    return "|".join(map(re.escape, texts)) or "(?!)"


def _source(name: str) -> str:
    return (files("dasdec.node.gateway") / name).read_text()
