"""Certificates for a whole tree under one authority."""

from collections.abc import Iterable
from pathlib import Path

from dasdec.node.identity import admin_identity, client_identity, datacenter_identity
from dasdec.node.security.authority import Authority as Authority


def issue_all(directory: Path, topology: str, datacenters: Iterable[str]) -> Authority:
    """Writes `datacenters/NAME/`, `admin/` and `client/` there, all signed by a new authority."""
    authority = Authority.create()
    for name in datacenters:
        authority.issue(datacenter_identity(topology, name)).write(directory / "datacenters" / name)
    authority.issue(admin_identity("default")).write(directory / "admin")
    authority.issue(client_identity("default")).write(directory / "client")
    return authority
