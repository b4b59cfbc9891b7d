"""Issues and renews a topology's certificates. They live in Secrets, which a datacenter reloads without a restart."""

from base64 import b64decode, b64encode
from datetime import datetime

from dasdec.model import sites
from dasdec.model.topology import Topology
from dasdec.node.identity import admin_identity, client_identity, datacenter_identity
from dasdec.node.security.credentials import FILES as FILES
from dasdec.node.security.renewal import Files, renew_authority, renew_certificate
from dasdec.operator import naming
from dasdec.operator.manifests import Manifest, OwningTopology
from dasdec.operator.observed import Observed


def holders(topology: Topology, names: naming.Names) -> dict[str, tuple[str, str | None]]:
    """By the name of its Secret: each identity, and the datacenter that has it."""
    name = topology.name
    return {
        naming.admin_secret(name): (admin_identity(name), None),
        naming.client_secret(name): (client_identity(name), None),
        **{names.secret(dc): (datacenter_identity(name, dc), dc) for dc in sites.own(topology)},
    }


def secrets(observed: Observed, owner: OwningTopology, topology: Topology, days: int, now: datetime) -> list[Manifest]:
    """The authority's comes first, so that no certificate is stored whose signer could be lost."""
    authority_name = naming.authority_secret(owner.name)
    authority = renew_authority(files_of(observed.get("Secret", authority_name)), now)
    manifests = [owner.manifest("Secret", authority_name, None, type="Opaque", data=_encode(authority))]
    has_other_sites = bool(sites.crossings(topology))
    for name, (identity, datacenter) in holders(topology, observed.names).items():
        old = files_of(observed.get("Secret", name))
        files = renew_certificate(old, identity, authority, days, now, has_other_sites=has_other_sites)
        manifests.append(owner.manifest("Secret", name, datacenter, type="kubernetes.io/tls", data=_encode(files)))
    return manifests


def files_of(secret: Manifest | None) -> Files:
    return {name: b64decode(text) for name, text in (secret or {}).get("data", {}).items()}


def missing_files(secret: Manifest | None) -> str:
    files = files_of(secret)
    return ", ".join(name for name in FILES if not files.get(name))


def _encode(files: Files) -> dict[str, str]:
    return {name: b64encode(content).decode() for name, content in files.items()}
