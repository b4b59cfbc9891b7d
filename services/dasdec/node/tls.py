"""A datacenter's certificate, its key and the authorities that it trusts, kept current as the files change."""

import asyncio
import os
import re
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import grpc

from dasdec.model.errors import InputError
from dasdec.node import limits
from dasdec.node.logs import Log

FILES = ("ca.crt", "tls.crt", "tls.key")  # as in a Kubernetes TLS secret


class Credentials(NamedTuple):
    ca: bytes
    certificate: bytes
    key: bytes

    def files(self) -> dict[str, bytes]:
        return dict(zip(FILES, self, strict=True))

    def write(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        for name, content in self.files().items():
            fresh = directory / f".{name}"
            with open(fresh, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(content)
            fresh.replace(directory / name)

    def authorities(self) -> set[bytes]:
        blocks = re.findall(rb"-----BEGIN CERTIFICATE-----(.*?)-----END", self.ca, re.DOTALL)
        return {b"".join(block.split()) for block in blocks}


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
            if old.authorities() - fresh.authorities():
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
