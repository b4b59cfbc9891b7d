"""Each instance's key, which only its user's PoA and its successor are told."""

import hmac
import os
import secrets
from contextlib import suppress
from pathlib import Path

from dasdec.model.errors import InputError

_FILE = "instances.secret"
_SECRET_BYTES = 32


class Keys:
    """They all derive from one stored secret, so an instance that is adopted has the key that it was started with."""

    def __init__(self, data_dir: Path | None) -> None:
        self._secret = _stored_secret(data_dir / _FILE) if data_dir else secrets.token_bytes(_SECRET_BYTES)

    def of(self, instance: str) -> str:
        return hmac.digest(self._secret, instance.encode(), "sha256")[:16].hex()


def _stored_secret(file: Path) -> bytes:
    with suppress(OSError):
        if len(secret := file.read_bytes()) == _SECRET_BYTES:
            return secret
    secret = secrets.token_bytes(_SECRET_BYTES)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with open(file, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as output:
            output.write(secret)
            output.flush()
            os.fsync(output.fileno())
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    return secret
