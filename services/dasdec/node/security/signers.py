"""Which authority signed a certificate. gRPC says only that one of those it was given did."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.verification import Criticality, ExtensionPolicy, PolicyBuilder, Store, VerificationError

from dasdec.model.errors import InputError

MAX_AUTHORITY_BYTES = 16_384

# The handshake has checked names and uses. What is left is the path, in which each signer must be an authority.
_SIGNER = ExtensionPolicy.permit_all().require_present(x509.BasicConstraints, Criticality.AGNOSTIC, None)
_HOLDER = ExtensionPolicy.permit_all()
_UNREADABLE = (ValueError, x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType)


@lru_cache(maxsize=1024)
def is_signed_by(authorities: bytes, certificate: bytes, chain: bytes) -> bool:
    """For a certificate that has passed a handshake, with the `chain` that its holder presented."""
    try:
        holder = x509.load_pem_x509_certificate(certificate)
        # A connection outlasts the certificate that opened it, and must not be lost to a renewal.
        moment = min(datetime.now(UTC), holder.not_valid_after_utc)
        policy = PolicyBuilder().store(Store(x509.load_pem_x509_certificates(authorities))).time(moment)
        verifier = policy.extension_policies(ca_policy=_SIGNER, ee_policy=_HOLDER).build_client_verifier()
        verifier.verify(holder, x509.load_pem_x509_certificates(chain) if chain else [])
    except (*_UNREADABLE, VerificationError):
        return False
    return True


def load_authorities(pem: bytes, what: str) -> list[x509.Certificate]:
    if len(pem) > MAX_AUTHORITY_BYTES:
        raise InputError(f"{what} is longer than {MAX_AUTHORITY_BYTES} bytes")
    if b"PRIVATE KEY" in pem:
        raise InputError(f"{what} holds a private key, which must never leave its site: take only the certificate")
    try:
        certificates = x509.load_pem_x509_certificates(pem)
        holders = [certificate for certificate in certificates if not _is_authority(certificate)]
    except _UNREADABLE:
        raise InputError(f"{what} holds no PEM certificate") from None
    if holders:
        raise InputError(f"{what} holds the certificate of {holders[0].subject.rfc4514_string()}, which signs nothing")
    return certificates


def check_distinct(site: str, authority: bytes, own: bytes, others: Mapping[str, bytes]) -> None:
    """A handshake finds a signer by its name, so an authority with another's name would shut that one out."""
    offered = load_authorities(authority, f"site {site}'s authority")
    known = {"this site": own} | {f"site {name}": pem for name, pem in others.items() if name != site}
    for holder, pem in known.items():
        for theirs in x509.load_pem_x509_certificates(pem) if pem else []:
            if any(new.subject == theirs.subject and new.public_key() != theirs.public_key() for new in offered):
                raise InputError(f"site {site}'s authority has the same name as that of {holder}, with another key")
    if own and set(offered) <= set(x509.load_pem_x509_certificates(own)):
        raise InputError(f"that is this site's own authority: enrol the one that site {site}'s owner gives you")


def fingerprints(pem: bytes) -> list[str]:
    """SHA-256, by which two owners can confirm that a file arrived as it was sent."""
    return [each.fingerprint(hashes.SHA256()).hex() for each in x509.load_pem_x509_certificates(pem)] if pem else []


def _is_authority(certificate: x509.Certificate) -> bool:
    try:
        return certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except x509.ExtensionNotFound:
        return False
