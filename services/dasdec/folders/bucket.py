"""An S3-compatible bucket as the archive's objects. It must honour conditional writes."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING

from dasdec.folders.objects import AbsentError, ArchiveError, ConflictError
from dasdec.model.archive import CREDENTIALS, BucketSettings

if TYPE_CHECKING:
    from obstore.store import S3Config, S3Store

_CONNECT_TIMEOUT = timedelta(seconds=3)
_REQUEST_TIMEOUT = timedelta(seconds=60)  # for a whole pack
_RETRY_TIMEOUT = timedelta(seconds=2)  # callers try again themselves, and say meanwhile what is wrong


class Bucket:
    """Each topology has a folder of its own under the prefix. Nothing is loaded or asked before the first use."""

    def __init__(self, settings: BucketSettings, topology: str) -> None:
        self._settings = settings
        self._prefix = f"{settings.prefix.strip('/')}/{topology}".lstrip("/")
        self.where = f"{settings.endpoint.rstrip('/') or 's3:/'}/{settings.bucket}/{self._prefix}"

    def get(self, key: str) -> tuple[bytes, str]:
        with self._explained(key):
            found = self._store.get(key)
            version = found.meta["e_tag"] or ""
            return bytes(found.bytes()), version

    def get_range(self, key: str, start: int, length: int) -> bytes:
        with self._explained(key):
            try:
                return bytes(self._store.get_range(key, start=start, length=length))
            except Exception as error:
                if "416 Range Not Satisfiable" in str(error):
                    return b""
                raise

    def put(self, key: str, data: bytes) -> None:
        with self._explained():
            self._store.put(key, data, use_multipart=False)

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        with self._explained():
            return self._store.put(key, data, mode="create" if version is None else {"e_tag": version})["e_tag"] or ""

    def groups(self) -> list[str]:
        with self._explained():
            return [prefix.rpartition("/")[2] for prefix in self._store.list_with_delimiter()["common_prefixes"]]

    def sizes(self, group: str) -> dict[str, int]:
        with self._explained():
            return {each["path"].rpartition("/")[2]: each["size"] for each in self._store.list(group).collect()}

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            with suppress(AbsentError), self._explained(key):
                self._store.delete(key)

    @cached_property
    def _store(self) -> "S3Store":
        key, secret, token = (os.environ.get(name, "").strip() for name in CREDENTIALS)
        if not (key and secret):  # the library would go on to ask the machine's metadata service for some
            raise ArchiveError(
                f"the archive at {self.where} needs credentials: give the root {CREDENTIALS[0]} and {CREDENTIALS[1]}, "
                "on Kubernetes in the Secret that spec.archive.secretName names"
            )
        try:
            from obstore.store import S3Store
        except ImportError:
            raise ArchiveError("an archive in a bucket needs obstore: pip install 'dasdec[s3]'") from None
        settings = self._settings
        config: S3Config = {"access_key_id": key, "secret_access_key": secret}
        if token:
            config["session_token"] = token
        if settings.endpoint:
            config["endpoint"] = settings.endpoint.rstrip("/")
        if settings.region:
            config["region"] = settings.region
        return S3Store(
            settings.bucket,
            prefix=self._prefix,
            config=config,
            client_options={
                "allow_http": settings.endpoint.startswith("http://"),
                "connect_timeout": _CONNECT_TIMEOUT,
                "timeout": _REQUEST_TIMEOUT,
            },
            retry_config={"max_retries": 2, "retry_timeout": _RETRY_TIMEOUT},
        )

    @contextmanager
    def _explained(self, wanted: str = "") -> Iterator[None]:
        try:
            yield
        except ArchiveError:
            raise
        except Exception as error:
            from obstore.exceptions import AlreadyExistsError, PreconditionError

            if isinstance(error, AlreadyExistsError | PreconditionError):
                raise ConflictError(f"something else writes to the archive at {self.where}") from None
            cause = _cause(str(error))
            if wanted and isinstance(error, FileNotFoundError) and "NoSuchBucket" not in cause:
                raise AbsentError(f"the archive at {self.where} has no {wanted}") from None
            raise ArchiveError(f"the archive at {self.where} cannot be used: {cause}") from None


def _cause(report: str) -> str:
    """The library's report runs to many lines, and may quote a signed request."""
    if found := re.search(r"<Code>(\w{1,60})</Code>", report) or re.search(r"status code: (\d{3}[\w ]{0,40})", report):
        return f"it answers {found[1]}"
    if found := re.search(r'message: "([^"\n]{1,100})"', report):
        return found[1].lower()
    return "it does not answer in time" if "TimedOut" in report else report.partition("\n")[0][:200]
