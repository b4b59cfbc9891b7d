"""One identity's certificate, its key and its own site's authorities, as files."""

import os
import re
from pathlib import Path
from typing import NamedTuple

FILES = ("ca.crt", "tls.crt", "tls.key")  # as in a Kubernetes TLS secret


class Credentials(NamedTuple):
    ca: bytes
    certificate: bytes
    key: bytes

    def files(self) -> dict[str, bytes]:
        return dict(zip(FILES, self, strict=True))

    def write(self, directory: Path) -> None:
        for name, content in self.files().items():
            replace_file(directory / name, content)


def replace_file(path: Path, content: bytes, mode: int = 0o600) -> None:
    """A reader sees the old content or the new, and never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    fresh = path.with_name(f".{path.name}")
    with open(fresh, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(content)
    fresh.replace(path)


def certificates_in(pem: bytes) -> set[bytes]:
    """In a form that compares equal however the lines are broken."""
    blocks = re.findall(rb"-----BEGIN CERTIFICATE-----(.*?)-----END", pem, re.DOTALL)
    return {b"".join(block.split()) for block in blocks}
