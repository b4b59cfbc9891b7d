"""When certificates and their authority are renewed, for the operator and for `dasdec trust issue` alike.

A certificate is renewed after two thirds of its life. So is the authority, in steps that keep every link up: the new
one is first only trusted, it signs once all who must trust it have had time to, and the old one is trusted to its end.
"""

from collections.abc import Mapping
from datetime import datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from dasdec.node.security.authority import Authority

AUTHORITY_DAYS = 3650
INTRODUCTION = timedelta(days=1)  # for a site's own datacenters to hear of a new authority
LAST_SIGNING = timedelta(days=120)  # before the old one's end. Until then, other sites' owners can enrol the new one

Files = Mapping[str, bytes]


def renew_authority(files: Files, now: datetime, *, early: bool = False) -> Files:
    """The files are ca.crt and ca.key, and during a change previous.crt, which signs only while it has its key."""
    current, previous = _certificate(files, "ca"), _load(files, "previous")
    renewed = {name: files[name] for name in ("ca.crt", "ca.key") if current}
    if current is None or early or _is_due(current, now):
        renewed = Authority.create(days=AUTHORITY_DAYS).files()
        if current and now < current.not_valid_after_utc:
            renewed |= {"previous.crt": files["ca.crt"], "previous.key": files["ca.key"]}
    elif previous and now < previous.not_valid_after_utc:
        renewed["previous.crt"] = files["previous.crt"]
        if _certificate(files, "previous"):
            renewed["previous.key"] = files["previous.key"]
    return renewed


def trusted(authority: Files) -> bytes:
    """The public part, which is also what another site enrols."""
    return authority["ca.crt"] + authority.get("previous.crt", b"")


def successor_signs_from(authority: Files, has_other_sites: bool) -> datetime | None:
    """None unless there is a predecessor that can sign."""
    if "previous.key" not in authority:
        return None
    introduced = x509.load_pem_x509_certificate(authority["ca.crt"]).not_valid_before_utc + INTRODUCTION
    last = x509.load_pem_x509_certificate(authority["previous.crt"]).not_valid_after_utc - LAST_SIGNING
    return max(introduced, last) if has_other_sites else introduced


def renew_certificate(
    files: Files, identity: str, authority: Files, days: int, now: datetime, *, has_other_sites: bool = False
) -> Files:
    change = successor_signs_from(authority, has_other_sites)
    signer = "previous" if change and now < change else "ca"
    certificate = _certificate(files, "tls")
    if (
        certificate is None
        or _is_due(certificate, now)
        or not _is_for(certificate, identity, authority[f"{signer}.crt"])
    ):
        files = Authority.load(authority[f"{signer}.crt"], authority[f"{signer}.key"]).issue(identity, days).files()
    return {"ca.crt": trusted(authority), "tls.crt": files["tls.crt"], "tls.key": files["tls.key"]}


def is_issued_by(files: Files, identity: str, authority: Files) -> bool:
    """Whether tls.crt and tls.key belong together, and the authority or its predecessor issued them for that name."""
    certificate = _certificate(files, "tls")
    signers = (authority[name] for name in ("ca.crt", "previous.crt") if name in authority)
    return certificate is not None and any(_is_for(certificate, identity, signer) for signer in signers)


def _load(files: Files, stem: str) -> x509.Certificate | None:
    try:
        return x509.load_pem_x509_certificate(files[f"{stem}.crt"])
    except (KeyError, ValueError):
        return None


def _certificate(files: Files, stem: str) -> x509.Certificate | None:
    """None unless the certificate and its key are both there, and belong together."""
    try:
        key = load_pem_private_key(files[f"{stem}.key"], None)
    except (KeyError, ValueError, TypeError):
        return None
    certificate = _load(files, stem)
    return certificate if certificate and key.public_key() == certificate.public_key() else None


def _is_due(certificate: x509.Certificate, now: datetime) -> bool:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    return now >= start + (end - start) * 2 / 3


def _is_for(certificate: x509.Certificate, identity: str, signer_pem: bytes) -> bool:
    try:
        certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(signer_pem))
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False
    return identity in names.get_values_for_type(x509.DNSName)
