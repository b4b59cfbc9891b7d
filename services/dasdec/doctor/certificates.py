"""Reads a certificate as its verifier would, to say what a failed handshake does not."""

from datetime import UTC, datetime

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from dasdec.doctor.clocks import moment
from dasdec.doctor.faults import Fault, Finding, who

_USAGES = {"server": ExtendedKeyUsageOID.SERVER_AUTH, "client": ExtendedKeyUsageOID.CLIENT_AUTH}


def first_in(pem: bytes) -> x509.Certificate | None:
    """OpenSSL takes some certificates that this library does not."""
    try:
        return x509.load_pem_x509_certificate(pem)
    except (ValueError, x509.InvalidVersion):
        return None


def names_in(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, x509.DuplicateExtension, ValueError):
        return []
    return names.get_values_for_type(x509.DNSName)


def check_names(datacenter: str, what: str, certificate: x509.Certificate, *wanted: str) -> list[Finding]:
    names = names_in(certificate)
    if not (missing := " and ".join(name for name in wanted if name not in names)):
        return []
    message = f"{what} is for {', '.join(names[:3]) or 'no DNS name'}, and not for {missing}"
    return [Fault.CERTIFICATE_MISNAMED.at(datacenter, message, name=missing)]


def check_usage(datacenter: str, what: str, certificate: x509.Certificate, *roles: str) -> list[Finding]:
    """One that states no usage is good for any."""
    try:
        usages = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    except (x509.ExtensionNotFound, x509.DuplicateExtension, ValueError):
        return []
    if not (missing := " or ".join(role for role in roles if _USAGES[role] not in usages)):
        return []
    return [Fault.CERTIFICATE_WRONG_USAGE.at(datacenter, f"{what} may not be used by a {missing}")]


def check_life(datacenter: str, what: str, certificate: x509.Certificate) -> list[Finding]:
    return check_dates(datacenter, what, certificate.not_valid_before_utc, certificate.not_valid_after_utc)


def check_dates(datacenter: str, what: str, start: datetime, end: datetime) -> list[Finding]:
    now = datetime.now(UTC)
    if now > end:
        return [Fault.CERTIFICATE_EXPIRED.at(datacenter, f"{what} expired at {moment(end)}")]
    if now < start:
        message = f"{what} is valid from {moment(start)}, which is still to come by the clock of {who(datacenter)}"
        return [Fault.CERTIFICATE_NOT_YET_VALID.at(datacenter, message)]
    return []
