"""The kinds of certificate that gRPC can use. It loads any other too, and then fails every handshake."""

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import PublicKeyAlgorithmOID, SignatureAlgorithmOID

from dasdec.model.errors import InputError

UNREADABLE = (ValueError, x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType)

_HOLDER_KEYS = ("RSA", "ECDSA P-256", "ECDSA P-384")
_AUTHORITY_KEYS = (*_HOLDER_KEYS, "ECDSA P-224", "ECDSA P-521", "Ed25519")
_DIGESTS = ("sha1", "sha224", "sha256", "sha384", "sha512")
_PSS_SALT_LENGTH = bytes.fromhex("a2030201")  # how that field begins in DER, since the library does not show it
_CURVES = {f"secp{bits}r1": f"P-{bits}" for bits in (224, 256, 384, 521)}


def check_holder(pem: bytes, what: str) -> None:
    """For a certificate, followed by any intermediates. Raises InputError."""
    holder, *intermediates = chain = _load(pem, what)
    _check_key(holder, _HOLDER_KEYS, what)
    for intermediate in intermediates:
        _check_key(intermediate, _AUTHORITY_KEYS, f"an intermediate in {what}")
    for each in chain:
        if each.issuer != each.subject and (flaw := _unusable_signature(each)):
            raise InputError(f"{what} is signed with {flaw}, which gRPC cannot use: have it issued again")


def check_authorities(pem: bytes, what: str) -> None:
    """Raises InputError if none of them can be used. A bundle may hold others that sign nothing of ours."""
    authorities = _load(pem, what)
    if not any(_kind_of_key(authority) in _AUTHORITY_KEYS for authority in authorities):
        _check_key(authorities[0], _AUTHORITY_KEYS, what)


def _load(pem: bytes, what: str) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem)
    except UNREADABLE as error:
        raise InputError(f"{what} holds a certificate that cannot be read: {error}") from None


def _check_key(certificate: x509.Certificate, usable: tuple[str, ...], what: str) -> None:
    if (kind := _kind_of_key(certificate)) not in usable:
        raise InputError(f"the key of {what} is {kind}, which gRPC cannot use: it must be one of {', '.join(usable)}")


def _unusable_signature(certificate: x509.Certificate) -> str:
    algorithm = certificate.signature_algorithm_oid
    try:
        digest = certificate.signature_hash_algorithm
    except UnsupportedAlgorithm:
        return f"the algorithm {algorithm.dotted_string}"
    if digest is None:
        return "Ed448" if algorithm == SignatureAlgorithmOID.ED448 else ""
    if digest.name not in _DIGESTS:
        return digest.name.upper()
    salt = _PSS_SALT_LENGTH + bytes([digest.digest_size])
    if algorithm == SignatureAlgorithmOID.RSASSA_PSS and salt not in certificate.tbs_certificate_bytes:
        return "RSA-PSS and a salt that is not as long as its digest"
    return ""


def _kind_of_key(certificate: x509.Certificate) -> str:
    if certificate.public_key_algorithm_oid == PublicKeyAlgorithmOID.RSASSA_PSS:
        return "restricted to RSA-PSS"  # an ordinary RSA key may sign with PSS
    try:
        key = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm):
        return f"of the kind {certificate.public_key_algorithm_oid.dotted_string}"
    if isinstance(key, ec.EllipticCurvePublicKey):
        return f"ECDSA {_CURVES.get(key.curve.name, key.curve.name)}"
    if isinstance(key, rsa.RSAPublicKey):
        return "RSA"
    return type(key).__name__.removesuffix("PublicKey")
