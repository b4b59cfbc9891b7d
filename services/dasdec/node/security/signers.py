"""Which authority signed a certificate. gRPC says only that one of those it was given did."""

from collections.abc import Mapping
from functools import lru_cache
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa

from dasdec.model.certificates import UNREADABLE, check_authorities
from dasdec.model.errors import InputError

MAX_AUTHORITY_BYTES = 16_384
_MAX_INTERMEDIATES = 8

Extension = TypeVar("Extension", bound=x509.ExtensionType)


@lru_cache(maxsize=4096)
def vouched_until(authorities: bytes, certificate: bytes, chain: bytes) -> float | None:
    """When those authorities stop vouching for a certificate, in Unix time. None if they never did.

    The certificate has passed a handshake, with the `chain` that its holder presented, so only the path is left to
    check. The library's own verifier will not do: it keeps to the web's algorithms, and gRPC accepts more.
    """
    try:
        holder = x509.load_pem_x509_certificate(certificate)
        trusted = x509.load_pem_x509_certificates(authorities)
        presented = x509.load_pem_x509_certificates(chain)[: _MAX_INTERMEDIATES + 1] if chain else []
        signers = {*trusted, *filter(_is_authority, presented)}
        # The certificates that are this many steps above the holder, each with the end of the best path to it.
        reached, ends = {holder: holder.not_valid_after_utc}, []
        for steps in range(_MAX_INTERMEDIATES + 2):
            ends += [end for each, end in reached.items() if each in trusted]
            paths = [
                (min(end, signer.not_valid_after_utc), signer)
                for each, end in reached.items()
                for signer in signers
                if signer != each and _has_signed(signer, each) and _may_vouch(signer, holder, steps)
            ]
            reached = {signer: end for end, signer in sorted(paths, key=lambda path: path[0])}
    except UNREADABLE:
        return None
    return max(ends).timestamp() if ends else None


def _has_signed(signer: x509.Certificate, certificate: x509.Certificate) -> bool:
    """Not `verify_directly_issued_by`, which refuses SHA-1, and an issuer's name that is encoded in another way."""
    signed = certificate.signature, certificate.tbs_certificate_bytes
    try:
        key, scheme = signer.public_key(), certificate.signature_algorithm_parameters
        digest = certificate.signature_hash_algorithm
        if isinstance(key, rsa.RSAPublicKey) and digest and not isinstance(scheme, ec.ECDSA):
            key.verify(*signed, scheme or padding.PKCS1v15(), digest)
        elif isinstance(key, ec.EllipticCurvePublicKey) and digest:
            key.verify(*signed, ec.ECDSA(digest))
        elif isinstance(key, ed25519.Ed25519PublicKey):
            key.verify(*signed)
        else:
            return False
    except (ValueError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def _may_vouch(signer: x509.Certificate, holder: x509.Certificate, intermediates: int) -> bool:
    """The handshake has checked these limits too, but perhaps on a path to another site's authority."""
    basic, usage = _extension(signer, x509.BasicConstraints), _extension(signer, x509.KeyUsage)
    if basic and not (basic.ca and (basic.path_length is None or intermediates <= basic.path_length)):
        return False
    if usage and not usage.key_cert_sign:
        return False
    limits, names = _extension(signer, x509.NameConstraints), _extension(holder, x509.SubjectAlternativeName)
    if not (limits and names):
        return True
    permitted, excluded = (
        [each.value.lower() for each in subtrees or () if isinstance(each, x509.DNSName)]
        for subtrees in (limits.permitted_subtrees, limits.excluded_subtrees)
    )
    return all(
        (not permitted or _is_within(name, permitted)) and not _is_within(name, excluded)
        for name in names.get_values_for_type(x509.DNSName)
    )


def _is_within(name: str, domains: list[str]) -> bool:
    return any(not domain or f".{name.lower()}".endswith(f".{domain.lstrip('.')}") for domain in domains)


def load_authorities(pem: bytes, what: str) -> list[x509.Certificate]:
    if len(pem) > MAX_AUTHORITY_BYTES:
        raise InputError(f"{what} is longer than {MAX_AUTHORITY_BYTES} bytes")
    if b"PRIVATE KEY" in pem:
        raise InputError(f"{what} holds a private key, which must never leave its site: take only the certificate")
    try:
        certificates = x509.load_pem_x509_certificates(pem)
        holders = [certificate for certificate in certificates if not _is_authority(certificate)]
    except UNREADABLE:
        raise InputError(f"{what} holds no PEM certificate") from None
    if holders:
        raise InputError(f"{what} holds the certificate of {holders[0].subject.rfc4514_string()}, which signs nothing")
    check_authorities(pem, what)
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
    basic = _extension(certificate, x509.BasicConstraints)
    return basic is not None and basic.ca


def _extension(certificate: x509.Certificate, kind: type[Extension]) -> Extension | None:
    return next((each.value for each in certificate.extensions if isinstance(each.value, kind)), None)
