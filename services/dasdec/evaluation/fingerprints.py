"""Digests of the code and the inputs that give a result, so that it is used again only for those."""

import hashlib
import sys
from importlib.metadata import version
from pathlib import Path

import dasdec
from dasdec.model.topology import Topology

_PACKAGE = Path(dasdec.__file__).parent
_LIBRARIES = ("highspy", "numpy", "protobuf")  # the solver, its arrays, and the sizes of messages


def of_code() -> str:
    """Two checkouts may have one version, so this reads the source."""
    sources = [(str(path.relative_to(_PACKAGE)), of_file(path)) for path in sorted(_PACKAGE.rglob("[!.]*.py"))]
    return hashlib.sha256(repr([sys.version_info[:2], *map(version, _LIBRARIES), sources]).encode()).hexdigest()


def of_topology(topology: Topology) -> str:
    return hashlib.sha256(topology.spec.model_dump_json(exclude_unset=True).encode()).hexdigest()


def of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
