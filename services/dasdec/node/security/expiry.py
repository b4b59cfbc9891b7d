"""When each certificate that a datacenter depends on ends."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from cryptography import x509

from dasdec.node.security.credentials import Credentials
from dasdec.node.security.enrolment import Sites

_LONGEST_NOTICE = timedelta(days=365)

Kind = Literal["datacenter", "authority", "site"]


class Lifetime(NamedTuple):
    certificate: Kind
    site: str  # the enrolled site, and otherwise empty
    start: datetime
    end: datetime

    def is_near_end(self, now: datetime) -> bool:
        """As the chart's alert has it. Renewal is due with a third left, so at a quarter it has been missed."""
        return self.end - now < min((self.end - self.start) / 4, _LONGEST_NOTICE)


def lifetimes(credentials: Credentials, sites: Sites) -> Iterator[Lifetime]:
    """Of several authorities the last to end counts, since it is the successor of the others."""
    chain, own = map(x509.load_pem_x509_certificates, (credentials.certificate, credentials.ca))
    signer = _last([authority for authority in own if authority.subject == chain[-1].issuer] or chain)
    end = min(certificate.not_valid_after_utc for certificate in (*chain, signer))
    yield Lifetime("datacenter", "", chain[0].not_valid_before_utc, end)
    yield of_authority("authority", "", credentials.ca)
    for site, enrolment in sites.items():
        if not enrolment.revoked:
            yield of_authority("site", site, enrolment.authority.encode())


def of_authority(kind: Kind, site: str, pem: bytes) -> Lifetime:
    last = _last(x509.load_pem_x509_certificates(pem))
    return Lifetime(kind, site, last.not_valid_before_utc, last.not_valid_after_utc)


def _last(certificates: list[x509.Certificate]) -> x509.Certificate:
    return max(certificates, key=lambda certificate: certificate.not_valid_after_utc)
