"""A datacenter's certificate, its key and the authorities that it trusts, kept current as the files change."""

import asyncio
import ssl
from collections.abc import Callable
from pathlib import Path

import grpc

from dasdec.model.errors import InputError
from dasdec.node import limits
from dasdec.node.logs import Log
from dasdec.node.trust.credentials import FILES, certificates_in
from dasdec.node.trust.credentials import Credentials as Credentials


class TlsDirectory:
    def __init__(self, directory: Path, log: Log) -> None:
        self._directory = directory
        self._log = log
        self._current = self._served = self._read()
        self._check()

    def for_server(self) -> grpc.ServerCredentials:
        def fetch() -> grpc.ServerCertificateConfiguration | None:
            """gRPC asks on one of its own threads, before each handshake."""
            if self._served is self._current:
                return None
            self._served = self._current
            return _server_configuration(self._served)

        first = _server_configuration(self._served)
        return grpc.dynamic_ssl_server_credentials(first, fetch, require_client_authentication=True)  # type: ignore[arg-type]

    def for_channel(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(self._current.ca, self._current.key, self._current.certificate)

    async def follow(self, on_distrust: Callable[[], None]) -> None:
        """Takes up new files for later connections. `on_distrust` must end those that a removed authority let in."""
        complaint = ""
        while True:
            await asyncio.sleep(limits.TLS_POLL_S)
            try:
                if (fresh := self._read()) == self._current:
                    continue
                self._check()
                if fresh != self._read():
                    continue  # they changed again, so others were checked
            except InputError as error:
                if complaint != str(error):
                    self._log.warning("keeping the old certificate", error=str(error))
                complaint = str(error)
                continue
            old, self._current, complaint = self._current, fresh, ""
            self._log.info("certificate reloaded")
            if certificates_in(old.ca) - certificates_in(fresh.ca):
                on_distrust()

    def _read(self) -> Credentials:
        try:
            return Credentials(*((self._directory / name).read_bytes() for name in FILES))
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None

    def _check(self) -> None:
        """gRPC takes any bytes, and then fails every handshake."""
        ca, certificate, key = (self._directory / name for name in FILES)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_verify_locations(ca)
        except OSError:
            raise InputError(f"{ca} holds no PEM certificate") from None
        try:
            context.load_cert_chain(certificate, key, password="")
        except OSError:
            raise InputError(f"{certificate} and {key} are not a PEM certificate and its unencrypted key") from None


def _server_configuration(credentials: Credentials) -> grpc.ServerCertificateConfiguration:
    return grpc.ssl_server_certificate_configuration([(credentials.key, credentials.certificate)], credentials.ca)
