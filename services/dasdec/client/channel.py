"""Opens and closes the connection to a target."""

import re
import ssl
from pathlib import Path

import grpc

from dasdec.model.errors import InputError
from dasdec.model.names import ANY_DATACENTER

_ADDRESS = re.compile(r"(?P<host>[A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\]):(?P<port>[0-9]{1,5})")
_LOOPBACK = re.compile(r"localhost|127(\.[0-9]+){3}|\[::1\]")

_OPTIONS: dict[str, int | str] = {
    # By default the wait between attempts grows to two minutes, for which a restarted target would go unseen.
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 1000,
    "grpc.dns_min_time_between_resolutions_ms": 1000,
    # Without pings, a watch of a target that has vanished would stay silent for ever.
    "grpc.keepalive_time_ms": 30_000,
    "grpc.http2.max_pings_without_data": 0,
    # Otherwise a new client would inherit the backoff of an earlier one.
    "grpc.use_local_subchannel_pool": 1,
    # A stream cannot be replayed, so keeping its messages for a retry is wasted work.
    "grpc.enable_retries": 0,
    # Sizing the window by measurement costs a ping and its answer for most messages of a quiet connection.
    "grpc.http2.bdp_probe": 0,
    "grpc.http2.lookahead_bytes": 256 * 1024,
}


def open_channel(target: str, tls_dir: Path | None) -> grpc.aio.Channel:
    address = _ADDRESS.fullmatch(target)
    if address is None or not 0 < int(address["port"]) < 2**16:
        raise InputError(f"the target {target!r} is not HOST:PORT, such as 127.0.0.1:7700")
    options = dict(_OPTIONS)
    if _LOOPBACK.fullmatch(address["host"]):
        options["grpc.enable_http_proxy"] = 0  # gRPC would send even these to $https_proxy
    # The scheme is explicit, or else a host named `unix` or `dns` would be taken for one.
    uri = f"dns:///{target}"
    if tls_dir is None:
        return grpc.aio.insecure_channel(uri, list(options.items()))
    # Every datacenter's certificate has this name, so a port-forward needs no name of its own.
    options["grpc.ssl_target_name_override"] = ANY_DATACENTER
    return grpc.aio.secure_channel(uri, _credentials(tls_dir), list(options.items()))


async def close_channel(channel: grpc.aio.Channel) -> None:
    """Closing cancels the calls, but gRPC reports their ends later, by way of a queue that all event loops share.

    If this loop had closed by then, the process's next one would log an error. So wait for a report from behind them.
    """
    await channel.close()
    async with grpc.aio.insecure_channel("dns:///localhost") as idle:  # it never connects, so it answers at once
        await idle.wait_for_state_change(grpc.ChannelConnectivity.READY)


def _credentials(directory: Path) -> grpc.ChannelCredentials:
    from dasdec.model.certificates import check_authorities, check_holder  # slow to load, and only TLS needs it

    ca, key, certificate = directory / "ca.crt", directory / "tls.key", directory / "tls.crt"
    try:
        credentials = grpc.ssl_channel_credentials(ca.read_bytes(), key.read_bytes(), certificate.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    # gRPC accepts any bytes here, and later fails every call without saying why.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(ca)
    except ssl.SSLError:
        raise InputError(f"{ca} holds no PEM certificate") from None
    try:
        context.load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise InputError(f"{certificate} and {key} are not a PEM certificate and its unencrypted key") from None
    check_authorities(ca.read_bytes(), str(ca))
    check_holder(certificate.read_bytes(), str(certificate))
    return credentials
