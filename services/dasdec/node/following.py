"""Follows a file as it changes: a datacenter's configuration, or a topology."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Generic, TypeVar

from dasdec.model.errors import InputError

POLL_S = 0.25
RETRY_S = 1.0  # a change that would strand users can be taken once they have gone

Content = TypeVar("Content")
Complain = Callable[[str], None]
_Version = tuple[int, int, int, int] | None


class FileFollower(Generic[Content]):
    """It polls, since that works alike for a save in place, a rename, and a ConfigMap's swap of a link above the file.

    A file is read only when it has stayed the same between two looks, because half of a saved file may be valid too.
    """

    def __init__(self, path: Path, read: Callable[[], Content]) -> None:
        """Make it before the file is first read, so that no change is missed. `read` raises InputError."""
        self._path = path
        self._read = read
        self._is_file = path.is_file()  # a pipe can be read only once
        self._version = self._look()
        self._nudged = asyncio.Event()

    def nudge(self) -> None:
        """Read the file now, changed or not."""
        self._nudged.set()

    @asynccontextmanager
    async def following(self, take: Callable[[Content], Awaitable[None]], complain: Complain) -> AsyncIterator[None]:
        """`take` raises InputError to refuse, and is then asked again. `complain` hears of a file that is bad."""
        task = asyncio.create_task(self._follow(take, complain))
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _follow(self, take: Callable[[Content], Awaitable[None]], complain: Complain) -> None:
        wanted: Content | None = None
        while self._is_file:
            if await self._has_changed(POLL_S if wanted is None else RETRY_S):
                try:
                    wanted = await asyncio.to_thread(self._read)
                except Exception as error:
                    wanted = None
                    complain(str(error) if isinstance(error, InputError) else f"cannot read {self._path}: {error!r}")
            if wanted is not None:
                try:
                    await take(wanted)
                except InputError:
                    continue
                except Exception as error:  # a bug must not end the following in silence
                    complain(f"cannot take {self._path}: {error!r}")
                wanted = None

    async def _has_changed(self, after_s: float) -> bool:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._nudged.wait(), after_s)
        before, self._version = self._version, self._look()
        if self._nudged.is_set():
            self._nudged.clear()
            return True
        if before == self._version:
            return False
        while before != self._version:
            await asyncio.sleep(POLL_S)
            before, self._version = self._version, self._look()
        return True

    def _look(self) -> _Version:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
