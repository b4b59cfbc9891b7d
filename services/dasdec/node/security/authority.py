"""A small certificate authority, for those who bring none of their own."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dasdec.model.errors import InputError
from dasdec.model.names import ANY_DATACENTER
from dasdec.node.security.credentials import Credentials

_CLOCK_SKEW = timedelta(hours=1)
_MAX_COMMON_NAME = 64
_OWN_NAME = "dasdec authority "

_Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


class Authority:
    def __init__(self, certificate: x509.Certificate, key: _Key) -> None:
        self._certificate = certificate
        self._key = key
        self.certificate_pem = certificate.public_bytes(serialization.Encoding.PEM)
        self.key_pem = _pem(key)

    @classmethod
    def create(cls, days: float = 3650) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        # Two authorities share a bundle during a rotation, and a verifier looks an issuer up by its name.
        name = _name(f"{_OWN_NAME}{x509.random_serial_number() % 2**64:016x}")
        certificate = (
            _builder(name, name, key, days)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(signs_certificates=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        return cls(certificate, key)

    @classmethod
    def load(cls, certificate_pem: bytes, key_pem: bytes) -> Self:
        try:
            certificate = x509.load_pem_x509_certificate(certificate_pem)
            key = serialization.load_pem_private_key(key_pem, password=None)
        except (ValueError, TypeError):
            raise InputError("the authority must be a PEM certificate and an unencrypted PEM key") from None
        if not isinstance(key, _Key):
            raise InputError("the authority's key must be RSA or ECDSA")
        if key.public_key() != certificate.public_key():
            raise InputError("the authority's key does not belong to its certificate")
        return cls(certificate, key)

    def files(self) -> dict[str, bytes]:
        return {"ca.crt": self.certificate_pem, "ca.key": self.key_pem}

    def issue(self, identity: str, days: float = 365) -> Credentials:
        key = ec.generate_private_key(ec.SECP256R1())
        names: list[x509.GeneralName] = [x509.DNSName(identity)]
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if identity.endswith(f".{ANY_DATACENTER}"):
            # With the loopback names, a tool that knows nothing of ours can verify a port-forward.
            names += [x509.DNSName(ANY_DATACENTER), x509.DNSName("localhost"), x509.IPAddress(ip_address("127.0.0.1"))]
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        certificate = (
            _builder(_name(identity), self._certificate.subject, key, days)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(signs_certificates=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(self._key_identifier(), critical=False)
            .sign(self._key, hashes.SHA256())
        )
        return Credentials(self.certificate_pem, certificate.public_bytes(serialization.Encoding.PEM), _pem(key))

    def _key_identifier(self) -> x509.AuthorityKeyIdentifier:
        """The authority's own, since another tool may have derived it otherwise."""
        try:
            own = self._certificate.extensions.get_extension_for_class(x509.SubjectKeyIdentifier)
        except x509.ExtensionNotFound:
            return x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(own.value)


def is_made_here(certificate_pem: bytes) -> bool:
    """Whether `Authority.create` made it. An authority that a user has brought is not ours to replace."""
    certificates = x509.load_pem_x509_certificates(certificate_pem)
    return all(each.subject.rfc4514_string().startswith(f"CN={_OWN_NAME}") for each in certificates)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name[:_MAX_COMMON_NAME])])


def _builder(subject: x509.Name, issuer: x509.Name, key: _Key, days: float) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer_name=issuer,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - _CLOCK_SKEW,
        not_valid_after=now + timedelta(days=days),
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)


def _key_usage(signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _pem(key: _Key) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
