"""One identity's certificate, its key and its own site's authorities, as files."""

import re
from pathlib import Path
from typing import NamedTuple

from dasdec.model.outputs import replacing

FILES = ("ca.crt", "tls.crt", "tls.key")  # as in a Kubernetes TLS secret


class Credentials(NamedTuple):
    ca: bytes
    certificate: bytes
    key: bytes

    def files(self) -> dict[str, bytes]:
        return dict(zip(FILES, self, strict=True))

    def write(self, directory: Path) -> None:
        for name, content in self.files().items():
            with replacing(directory / name, 0o600) as draft:
                draft.write_bytes(content)


def certificates_in(pem: bytes) -> set[bytes]:
    """In a form that compares equal however the lines are broken."""
    blocks = re.findall(rb"-----BEGIN CERTIFICATE-----(.*?)-----END", pem, re.DOTALL)
    return {b"".join(block.split()) for block in blocks}
