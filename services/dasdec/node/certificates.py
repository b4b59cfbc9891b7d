"""Certificates for a whole tree under a new authority, whose key is not written down."""

from collections.abc import Iterable
from pathlib import Path

from dasdec.model.outputs import Outputs
from dasdec.node.security.authority import Authority as Authority
from dasdec.node.security.folder import issue_into


def issue_all(directory: Path, topology: str, datacenters: Iterable[str], *, force: bool = False) -> Authority:
    """Writes `datacenters/NAME/`, `admin/` and `client/` there, all signed by a new authority.

    Without `force`, it raises InputError rather than replace a file that it did not write, or that was edited since.
    """
    authority = Authority.create()
    issue_into(directory, authority.files(), topology, datacenters, Outputs(force, maker="issue_all"))
    return authority
