"""gRPC servers and channels, set up so that a neighbour's death or return is seen in seconds."""

import asyncio
import re
import socket
from collections.abc import Callable
from typing import Any

import grpc

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.errors import CallError
from dasdec.node.identity import datacenter_identity
from dasdec.node.security import addressee
from dasdec.node.security.enrolment import other_site
from dasdec.node.security.handshakes import likely_cause
from dasdec.node.security.tls import TlsDirectory, Trust
from dasdec.wire.frames import MAX_FRAME_BYTES

# A read or a write on a call that has ended raises one of these, on the client's side or on the server's.
BROKEN_STREAM = (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError)

RawChannel = Any  # a grpc.aio.Channel used with no serializers, which its type stubs cannot express

_ADDRESS = re.compile(r"(?P<host>[A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\]):(?P<port>[0-9]{1,5})")


def _ms(seconds: float) -> int:
    return round(seconds * 1000)


def _shared_options() -> dict[str, int | str]:
    return {
        "grpc.max_receive_message_length": MAX_FRAME_BYTES,
        "grpc.enable_channelz": 0,
        # Sizing the window by measurement costs a ping and its answer for most frames of a quiet link.
        "grpc.http2.bdp_probe": 0,
        "grpc.http2.lookahead_bytes": limits.STREAM_WINDOW_BYTES,
        # Pings are answered by gRPC's own threads, so a busy event loop is never taken for a dead one.
        "grpc.keepalive_timeout_ms": _ms(limits.PING_TIMEOUT_S),
        "grpc.http2.ping_timeout_ms": _ms(limits.PING_TIMEOUT_S),
        "grpc.http2.max_pings_without_data": 0,
    }


def split_address(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if match is None or int(match["port"]) >= 2**16:
        raise InputError(f"the address {address!r} is not HOST:PORT, such as 127.0.0.1:7700")
    return match["host"].strip("[]"), int(match["port"])


def cannot_listen(address: str, error: OSError) -> InputError:
    return InputError(f"cannot listen on {address}: {(error.strerror or str(error)).lower()}")


def listen(
    address: str, tls: TlsDirectory | None, unix_address: str | None = None, *, shares_port: bool = False
) -> tuple[grpc.aio.Server, int]:
    """A server that has its port, and has not started. It serves the same at `unix_address`.

    If it `shares_port`, another socket may then take that port on one address of its wildcard.
    """
    _try_binding(address)
    options = _shared_options() | {
        "grpc.so_reuseport": int(shares_port),  # gRPC's default would let two datacenters each get half of the calls
        # gRPC cancels calls that no handler has taken yet, with no reason given: by default, past 1,000 or 30 s.
        "grpc.server.max_pending_requests": limits.MAX_UNTAKEN_CALLS,
        "grpc.server.max_pending_requests_hard_limit": limits.MAX_UNTAKEN_CALLS,
        "grpc.server_max_unrequested_time_in_server": limits.MAX_UNTAKEN_S,
        "grpc.keepalive_time_ms": _ms(limits.PING_CALLER_AFTER_S),
        "grpc.http2.min_ping_interval_without_data_ms": _ms(limits.PING_PARENT_AFTER_S / 4),
    }
    server = grpc.aio.server(options=list(options.items()))
    if unix_address:
        _bind(server, unix_address, tls)
    return server, _bind(server, address, tls)


def dial_self(address: str, port: int, config: NodeConfig, tls: TlsDirectory | None) -> RawChannel:
    """A channel to the server that was asked to listen on `address`, and got that port."""
    host = address.rpartition(":")[0]
    target = f"dns:///{'127.0.0.1' if host in ('0.0.0.0', '[::]') else host}:{port}"
    options = _shared_options() | {"grpc.use_local_subchannel_pool": 1, "grpc.enable_http_proxy": 0}
    if tls is None:
        return grpc.aio.insecure_channel(target, list(options.items()))
    options["grpc.ssl_target_name_override"] = datacenter_identity(config.topology, config.local.name)
    return grpc.aio.secure_channel(target, tls.for_channel(None), list(options.items()))


def _bind(server: grpc.aio.Server, address: str, tls: TlsDirectory | None) -> int:
    try:
        return server.add_secure_port(address, tls.for_server()) if tls else server.add_insecure_port(address)
    except RuntimeError:
        raise InputError(f"cannot listen on {address}: address already in use") from None


def _try_binding(address: str) -> None:
    """gRPC does not say why it could not bind."""
    host, port = split_address(address)
    if host == "::":  # to gRPC either wildcard means both families, or just IPv4 where there is no IPv6
        host = "0.0.0.0"
    try:
        family, kind, _, _, target = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(target)
    except UnicodeError:
        raise InputError(f"cannot listen on {address}: {host!r} is not a host name") from None
    except OSError as error:
        raise cannot_listen(address, error) from None


class Dialler:
    def __init__(self, current_config: Callable[[], NodeConfig], tls: TlsDirectory | None) -> None:
        self._current_config = current_config
        self._tls = tls

    @property
    def config(self) -> NodeConfig:
        return self._current_config()

    def knows(self, neighbour: str) -> bool:
        return neighbour in self.config.addresses

    def dial(self, neighbour: str, *, ping: bool) -> RawChannel:
        """Each channel starts afresh: no backoff, no remembered address, and the newest certificate."""
        options = _shared_options() | {
            "grpc.use_local_subchannel_pool": 1,
            "grpc.initial_reconnect_backoff_ms": 100,
            "grpc.max_reconnect_backoff_ms": _ms(limits.LAST_REDIAL_S),
            "grpc.min_reconnect_backoff_ms": _ms(limits.CONNECT_TIMEOUT_S),  # despite its name, the time to connect
            "grpc.dns_min_time_between_resolutions_ms": _ms(limits.LAST_REDIAL_S),
            "grpc.service_config_disable_resolution": 1,
            "grpc.enable_http_proxy": 0,
            "grpc.enable_retries": 0,
            "grpc.client_idle_timeout_ms": _ms(limits.IDLE_CONNECTION_S),
            "grpc.primary_user_agent": addressee.user_agent(self.config, neighbour),
        }
        if ping:
            options["grpc.keepalive_time_ms"] = _ms(limits.PING_PARENT_AFTER_S)
        address = self.config.addresses[neighbour]
        target = f"dns:///{address}" if _ADDRESS.fullmatch(address) else address
        if self._tls is None:
            return grpc.aio.insecure_channel(target, list(options.items()))
        site = other_site(self.config, neighbour)
        if self._tls.trust.is_revoked(site):
            refusal = f"{neighbour} is at site {site}, which {self.config.local.name} has revoked"
            raise CallError(grpc.StatusCode.PERMISSION_DENIED, refusal)
        options["grpc.ssl_target_name_override"] = datacenter_identity(self.config.topology, neighbour)
        return grpc.aio.secure_channel(target, self._tls.for_channel(site), list(options.items()))

    @property
    def trust(self) -> Trust | None:
        return self._tls.trust if self._tls else None

    def confirm(self, neighbour: str, dialled_with: Trust | None) -> None:
        """Raises CallError if the trust that a channel was dialled with has been withdrawn since."""
        site = other_site(self.config, neighbour)
        if self._tls and dialled_with and (reason := self._tls.trust.withdrawn_since(dialled_with, site)):
            raise CallError(grpc.StatusCode.PERMISSION_DENIED, reason)

    def explain(self, neighbour: str, error: BaseException, dialled_with: Trust | None = None) -> str:
        """With the likely cause first, if it was the handshake that failed."""
        details = explain(error)
        if self._tls and isinstance(error, grpc.aio.AioRpcError) and error.code() is grpc.StatusCode.UNAVAILABLE:
            cause = likely_cause(details, self.config, neighbour, *(dialled_with or self._tls.trust))
            return f"{cause} ({details})" if cause else details
        return details


async def read_to_the_end(context: Any) -> bytes | None:
    """A call's next request, or None if it has ended or broken.

    The read outlives its reader, and ends with the call: to cancel it would leak native memory (grpc/grpc#43360).
    """

    async def read() -> bytes | None:
        try:
            data = await context.read()
        except BROKEN_STREAM:
            return None
        return None if data is grpc.aio.EOF else bytes(data)

    return await asyncio.shield(read())


def explain(error: BaseException) -> str:
    if isinstance(error, grpc.aio.AioRpcError):
        return error.details() or error.code().name
    return str(error) or type(error).__name__
