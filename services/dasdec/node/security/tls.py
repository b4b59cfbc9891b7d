"""A datacenter's certificate, its key and the authorities that it trusts, kept current as the files change."""

import asyncio
import math
import ssl
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import grpc

from dasdec.model.errors import InputError
from dasdec.node import limits
from dasdec.node.security.credentials import FILES, certificates_in
from dasdec.node.security.credentials import Credentials as Credentials
from dasdec.node.security.enrolment import SITES_FILE, Sites, parse_sites, read_sites_text
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Reading


class Trust(NamedTuple):
    """What the files say at one moment. A `site` of None is this datacenter's own."""

    credentials: Credentials
    sites: Sites

    def authorities(self, site: str | None) -> bytes:
        """Those that vouch for a site's datacenters. A site that is not enrolled must share this one's."""
        if site is None or site not in self.sites:
            return self.credentials.ca
        return b"" if self.is_revoked(site) else self.sites[site].authority.encode()

    def unrevoked(self) -> bytes:
        return b"\n".join(map(self.authorities, (None, *self.sites)))

    def is_revoked(self, site: str | None) -> bool:
        return site is not None and site in self.sites and self.sites[site].revoked

    def may_administer(self, site: str | None) -> bool:
        return site is None or site not in self.sites or (self.sites[site].admin and not self.is_revoked(site))

    def end_for(self, site: str | None) -> float:
        """When this datacenter's certificate or that site's authority expires, in Unix time."""
        from dasdec.node.security.expiry import lifetimes

        return min(each.end for each in lifetimes(*self) if each.site in ("", site)).timestamp()

    def withdrawn_since(self, old: "Trust", site: str | None) -> str:
        """Why a connection that `old` let in from that site must end. Empty if it may stay."""
        if self.is_revoked(site):
            return f"site {site} is revoked"
        if certificates_in(old.authorities(site)) - certificates_in(self.authorities(site)):
            return "an authority is no longer trusted"
        if old.may_administer(site) and not self.may_administer(site):
            return f"site {site} may no longer administer this one"
        return ""


class TlsDirectory:
    def __init__(self, directory: Path, log: Log) -> None:
        self.directory = directory
        self._log = log
        self._sites_text = read_sites_text(directory)
        self.trust = self._served = Trust(self._read(), parse_sites(self._sites_text, directory / SITES_FILE))
        self._check()
        self.on_review: list[Callable[[Trust, Trust], None]] = []  # each is given the old trust and the new
        self._review_at = math.inf
        self.complaints: dict[str, str] = {}  # why files that have changed are not in use

    def for_server(self) -> grpc.ServerCredentials:
        def fetch() -> grpc.ServerCertificateConfiguration | None:
            """gRPC asks on one of its own threads, before each handshake."""
            if self._served is self.trust:
                return None
            self._served = self.trust
            return _server_configuration(self._served)

        first = _server_configuration(self._served)
        return grpc.dynamic_ssl_server_credentials(first, fetch, require_client_authentication=True)  # type: ignore[arg-type]

    def for_channel(self, site: str | None) -> grpc.ChannelCredentials:
        """Believes that site's authority alone, so that no other site can pose as the datacenter that is dialled."""
        authorities, own = self.trust.authorities(site), self.trust.credentials
        assert authorities, "with none, gRPC would believe the public ones"
        return grpc.ssl_channel_credentials(authorities, own.key, own.certificate)

    def readings(self) -> Iterator[Reading]:
        from dasdec.node.security.expiry import lifetimes

        for kind, site, start, end in lifetimes(*self.trust):
            labels = {"certificate": kind, "site": site}
            yield "certificate_expiry_timestamp_seconds", labels, end.timestamp()
            yield "certificate_lifetime_seconds", labels, (end - start).total_seconds()

    def review_at(self, moment: float) -> None:
        """Asks for a review at that Unix time, when a certificate that let a call in expires."""
        self._review_at = min(self._review_at, moment)

    async def follow(self) -> None:
        """Takes up new files for later connections. `on_review` must end what is no longer trusted."""
        while True:
            await asyncio.sleep(limits.TLS_POLL_S)
            old = self.trust
            # Each on its own, so that a broken key does not hold up a revocation.
            self._attempt(self._reload_credentials, "keeping the old certificate")
            self._attempt(self._reload_sites, "keeping the old sites")
            if self.trust is not old or self._review_at < time.time():
                self._review_at = math.inf  # each call that stays open asks again
                for review in self.on_review:
                    review(old, self.trust)

    def _attempt(self, reload: Callable[[], None], warning: str) -> None:
        try:
            reload()
        except (InputError, OSError) as error:
            if self.complaints.get(warning) != str(error):
                self._log.warning(warning, error=str(error))
            self.complaints[warning] = str(error)
        else:
            self.complaints.pop(warning, None)

    def _reload_credentials(self) -> None:
        if (fresh := self._read()) != self.trust.credentials:
            self._check()
            if fresh == self._read():  # or they changed again, and others were checked
                self.trust = self.trust._replace(credentials=fresh)
                self._log.info("certificate reloaded")

    def _reload_sites(self) -> None:
        if (text := read_sites_text(self.directory)) != self._sites_text:
            sites = parse_sites(text, self.directory / SITES_FILE)
            self._sites_text, self.trust = text, self.trust._replace(sites=sites)
            revoked = [site for site in sites if sites[site].revoked]
            self._log.info("sites reloaded", enrolled=[site for site in sites if site not in revoked], revoked=revoked)

    def _read(self) -> Credentials:
        try:
            return Credentials(*((self.directory / name).read_bytes() for name in FILES))
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None

    def _check(self) -> None:
        """gRPC takes any bytes, and then fails every handshake."""
        from dasdec.model.certificates import check_authorities, check_holder

        ca, certificate, key = (self.directory / name for name in FILES)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_verify_locations(ca)
        except OSError:
            raise InputError(f"{ca} holds no PEM certificate") from None
        try:
            context.load_cert_chain(certificate, key, password="")
        except OSError:
            raise InputError(f"{certificate} and {key} are not a PEM certificate and its unencrypted key") from None
        own = self._read()
        check_authorities(own.ca, str(ca))
        check_holder(own.certificate, str(certificate))


def _server_configuration(trust: Trust) -> grpc.ServerCertificateConfiguration:
    """Even a revoked site passes the handshake, whose failure would tell neither end why. `Access` refuses it."""
    own = trust.credentials
    authorities = b"\n".join([own.ca, *(enrolment.authority.encode() for enrolment in trust.sites.values())])
    return grpc.ssl_server_certificate_configuration([(own.key, own.certificate)], authorities)
