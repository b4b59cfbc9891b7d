"""Keeps gRPC without TLS on this machine, unless whoever starts the datacenter allows more."""

from ipaddress import ip_address

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node.rpc.transport import split_address

_ADVICE = "give --tls-dir, or --allow-plaintext (allow_plaintext=True in Python) if you trust that whole network"


def require_loopback(listen: str, config: NodeConfig) -> None:
    """For a datacenter that has no TLS. Raises InputError if it would listen or dial beyond this machine."""
    if not _is_loopback(listen):
        raise InputError(
            f"{listen} is not a loopback address, and without TLS whoever reaches it can list and release every user: "
            + _ADVICE
        )
    parent = config.local.parent
    if parent is None or (config.is_foreign(parent) and config.plaintext_between_sites):
        return
    address = config.addresses.get(parent)
    if address and not address.startswith("unix-abstract:") and not _is_loopback(address):
        raise InputError(
            f"{config.local.name} would dial {parent} at {address}, which is not a loopback address, and without TLS "
            f"whoever answers there can list and release every user: {_ADVICE}"
        )


def _is_loopback(address: str) -> bool:
    """No name is looked up, since it may lead elsewhere by the time that it is used."""
    host, _ = split_address(address)
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
