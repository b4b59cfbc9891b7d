"""Connects to a datacenter one step at a time, to learn which step fails: the name, the connection or TLS.

gRPC takes the same steps, and reports most of their failures alike.
"""

import asyncio
import errno
import socket
import ssl
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from cryptography import x509

from dasdec.doctor import certificates
from dasdec.doctor.faults import Fault, Finding, who
from dasdec.doctor.sockets import STEP_TIMEOUT_S, Peer, connect, describe, knock
from dasdec.model.names import ANY_DATACENTER

_SETTINGS = 4  # the type of HTTP/2's first frame
_FRAME_HEADER_BYTES = 9
_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, _SETTINGS, 0, 0, 0, 0, 0])
_ABSTRACT = "unix-abstract:"
_NOBODY_THERE = (errno.ECONNREFUSED, errno.ENOENT)
_OUT_OF_DATE = {9: Fault.CERTIFICATE_NOT_YET_VALID, 10: Fault.CERTIFICATE_EXPIRED}  # by OpenSSL's verify code


class Tls(NamedTuple):
    directory: Path  # has the caller's tls.crt and tls.key
    authorities: bytes  # those that the caller believes about the other end
    name: str  # which the other end's certificate must have


class _BlockedError(Exception):
    def __init__(self, *findings: Finding) -> None:
        self.findings = list(findings)


@dataclass(frozen=True)
class ConnectionCheck:
    datacenter: str  # the caller, or empty for a command
    other: str  # whom it means to reach
    address: str
    tls: Tls | None

    async def run(self) -> list[Finding]:
        """Empty if something there speaks HTTP/2 with the caller, and is who it should be as far as TLS can tell."""
        try:
            peer = await self._first_to_accept(await self._resolve())
            await (self._check_tls(peer, self.tls) if self.tls else self._check_plain(peer))
        except _BlockedError as blocked:
            return blocked.findings
        return []

    @property
    def _there(self) -> str:
        return f"{self.other} at {self.address}"

    @property
    def _caller(self) -> str:
        return self.datacenter or "this command"

    def _blocked(self, fault: Fault, message: str, **names: str) -> _BlockedError:
        return _BlockedError(fault.at(self.datacenter, message, **names))

    async def _resolve(self) -> list[Peer]:
        if self.address.startswith(_ABSTRACT):
            return [Peer(socket.AF_UNIX, "\0" + self.address.removeprefix(_ABSTRACT))]
        host, _, port = self.address.rpartition(":")
        try:
            async with asyncio.timeout(STEP_TIMEOUT_S):
                found = await asyncio.get_running_loop().getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
        except UnicodeError:
            cause = "it is not a host name"
        except TimeoutError:
            cause = "DNS does not answer"
        except OSError as error:
            cause = (error.strerror or str(error)).lower()
        else:
            return [Peer(family, address) for family, _, _, _, address in found]
        raise self._blocked(Fault.NAME_UNRESOLVED, f"the name of {self._there} does not resolve: {cause}")

    async def _first_to_accept(self, peers: list[Peer]) -> Peer:
        """One is enough, as it is for gRPC: `localhost` often has an IPv6 address on which nothing listens."""
        errors = await asyncio.gather(*map(knock, peers))
        for peer, error in zip(peers, errors, strict=True):
            if error is None:
                return peer
        if any(error and error.errno in _NOBODY_THERE for error in errors):
            raise self._blocked(Fault.NOTHING_LISTENING, f"nothing is listening for {self._there}")
        assert errors[0]
        message = f"{who(self.datacenter)} cannot connect to {self._there}: {describe(errors[0])}"
        raise self._blocked(Fault.UNREACHABLE, message)

    async def _check_plain(self, peer: Peer) -> None:
        if await _speaks_http2(peer, None):
            return
        if await _certificate_of(peer):
            message = f"{self._there} needs TLS, and {self._caller} has it off"
            raise self._blocked(Fault.TLS_ON_ONE_SIDE, message, plain=self._caller)
        raise self._not_a_datacenter()

    async def _check_tls(self, peer: Peer, tls: Tls) -> None:
        if (certificate := await _certificate_of(peer)) is None:
            if not await _speaks_http2(peer, None):
                raise self._not_a_datacenter()
            message = f"{self._there} has TLS off, and {self._caller} has it on"
            raise self._blocked(Fault.TLS_ON_ONE_SIDE, message, plain=self.other)
        what = f"the certificate of {self._there}"
        found = self._check_name(what, certificate, tls.name)
        found = found or certificates.check_usage(self.datacenter, what, certificate, "server")
        found += certificates.check_life(self.datacenter, what, certificate)
        if found := found or await self._verify(peer, what, tls):
            raise _BlockedError(*found)
        context = _context(tls.authorities)
        try:
            context.load_cert_chain(tls.directory / "tls.crt", tls.directory / "tls.key", password="")
        except OSError:
            return  # the caller runs on files that have since been spoilt, and says so itself
        if not await _speaks_http2(peer, context):
            message = f"{self._there} does not accept the certificate of {self._caller}"
            raise self._blocked(Fault.CERTIFICATE_REFUSED, message, other=self.other)

    def _check_name(self, what: str, certificate: x509.Certificate, name: str) -> list[Finding]:
        names = certificates.names_in(certificate)
        others = [other for other in names if other.endswith(f".{ANY_DATACENTER}")]
        if self.datacenter and name not in names and others:
            found, _, topology = others[0].removesuffix(f".{ANY_DATACENTER}").partition(".")
            if found == self.other:
                return [self._topologies_differ(topology, name.split(".")[1])]
            message = f"{self.datacenter} dialled {self._there}, and reached one whose certificate is for {others[0]}"
            return [Fault.WRONG_DATACENTER.at(self.datacenter, message, parent=self.other)]
        return certificates.check_names(self.datacenter, what, certificate, name)

    def _topologies_differ(self, theirs: str, ours: str) -> Finding:
        message = f"metadata.name is {theirs} in the certificate of {self._there}, and {ours} for {self.datacenter}"
        advice = (
            "If they are meant to be one tree, give both documents the same metadata.name. Change the one that has no "
            "users, since its datacenters need new certificates and must start on empty stores. Otherwise correct the "
            f"address that {self.datacenter} has for {self.other}."
        )
        finding = Fault.DISAGREEMENT.at(self.datacenter, message, child=self.datacenter, parent=self.other)
        return replace(finding, advice=advice)

    async def _verify(self, peer: Peer, what: str, tls: Tls) -> list[Finding]:
        try:
            async with connect(peer, _context(tls.authorities)):
                pass
        except ssl.SSLCertVerificationError as error:
            if fault := _OUT_OF_DATE.get(error.verify_code):  # not its own dates, which have been checked
                return [
                    fault.at(self.datacenter, f"the authority behind {what} is out of date: {error.verify_message}")
                ]
            message = f"{what} is from no authority that {who(self.datacenter)} trusts for it: {error.verify_message}"
            return [Fault.CERTIFICATE_UNTRUSTED.at(self.datacenter, message)]
        except OSError:
            pass  # it wants the caller's certificate, which comes next
        return []

    def _not_a_datacenter(self) -> _BlockedError:
        return self._blocked(Fault.NOT_A_DATACENTER, f"{self.address} accepts connections, and does not answer in gRPC")


async def _speaks_http2(peer: Peer, context: ssl.SSLContext | None) -> bool:
    """Under TLS 1.3 a server's refusal of the caller's certificate shows only here, after the handshake."""
    with suppress(OSError, asyncio.IncompleteReadError):
        async with connect(peer, context) as (reader, writer):
            writer.write(_PREFACE)
            return (await reader.readexactly(_FRAME_HEADER_BYTES))[3] == _SETTINGS
    return False


async def _certificate_of(peer: Peer) -> x509.Certificate | None:
    """Unverified, and only to be described. Nothing is sent on this connection."""
    with suppress(OSError):
        async with connect(peer, _context(None)) as (_, writer):
            der = writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
            return certificates.first_in(ssl.DER_cert_to_PEM_cert(der).encode())
    return None


def _context(authorities: bytes | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    context.check_hostname = False  # it is checked apart, to say whose it is
    if authorities is None:
        context.verify_mode = ssl.CERT_NONE
    else:
        context.load_verify_locations(cadata=authorities.decode("ascii", "ignore"))
    return context
