"""The other sites that this one has enrolled. All of it is public, and it lies beside a datacenter's certificate."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from dasdec.model.errors import InputError
from dasdec.model.names import NAME_PATTERN
from dasdec.model.node_config import NodeConfig
from dasdec.model.text import read_text

SITES_FILE = "sites.json"
_MAX_FILE_BYTES = 16 * 2**20


class Enrolment(NamedTuple):
    authority: str = ""  # in PEM: one certificate, or two while the site changes its authority
    revoked: bool = False
    admin: bool = False  # its datacenters may relay administrators' calls to their children here


Sites = Mapping[str, Enrolment]


def other_site(config: NodeConfig, neighbour: str) -> str | None:
    """Where the topology puts a neighbour, or None for this datacenter's own site."""
    return config.sites[neighbour] if config.is_foreign(neighbour) else None


def sites_to_json(sites: Sites) -> str:
    return json.dumps({site: sites[site]._asdict() for site in sorted(sites)}, indent=1) + "\n"


def read_sites(directory: Path) -> dict[str, Enrolment]:
    path = directory / SITES_FILE
    return parse_sites(read_sites_text(directory), path)


def read_sites_text(directory: Path) -> str:
    path = directory / SITES_FILE
    return read_text(path, _MAX_FILE_BYTES) if path.exists() else "{}"


def parse_sites(text: str, path: Path) -> dict[str, Enrolment]:
    try:
        sites = {site: Enrolment(**fields) for site, fields in json.loads(text).items()}
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} must be a JSON object that gives each site's authority, revoked and admin") from None
    for site, enrolment in sites.items():
        try:
            check_enrolment(site, enrolment)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return sites


def check_enrolment(site: str, enrolment: Enrolment) -> None:
    from dasdec.node.security.signers import load_authorities  # a datacenter with no other site is spared its memory

    if not re.fullmatch(NAME_PATTERN, site):
        raise InputError(f"{site[:80]!r} is not a site's name, which has lower-case letters, digits and hyphens")
    if tuple(map(type, enrolment)) != (str, bool, bool):
        raise InputError(f"site {site}'s authority must be text, and its revoked and admin true or false")
    if enrolment.authority or not enrolment.revoked:
        load_authorities(enrolment.authority.encode(errors="replace"), f"site {site}'s authority")
