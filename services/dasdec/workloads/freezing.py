"""The datacenter's side of a freeze, of its own processes or through a pod's sidecar. `freezer` has the other side."""

import asyncio
import json
import os
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path

from dasdec.workloads.freezer import RENEWAL_S, STOPPING_S, Finder, Freeze, digest_of

_ANSWER_S = STOPPING_S + 3
_MAX_ANSWER_BYTES = 2**22

Thaws = set[Callable[[], None]]  # of the freezes that are in force, so that a halt can end them


@contextmanager
def _leased(renew: Callable[[], object], thaw: Callable[[], None], thaws: Thaws) -> Iterator[None]:
    async def keep() -> None:
        with suppress(OSError):  # the freeze then ends, which its owner learns when it asks
            while True:
                await asyncio.sleep(RENEWAL_S)
                renew()

    keeper = asyncio.create_task(keep())
    thaws.add(thaw)
    try:
        yield
    finally:
        keeper.cancel()
        thaws.discard(thaw)
        thaw()


@asynccontextmanager
async def frozen_here(find: Finder, lease: Path, thaws: Thaws) -> AsyncIterator[None]:
    """The instance's supervisor reads `lease`, and thaws the processes named there if this one falls silent."""
    supervisor = os.open(lease, os.O_WRONLY | os.O_NONBLOCK)

    def say(words: object) -> None:
        os.write(supervisor, f"{words}\n".encode())

    freeze = Freeze(find, say)
    try:
        with _leased(lambda: say(""), freeze.thaw, thaws):
            await asyncio.to_thread(freeze.begin)
            yield
            await asyncio.to_thread(freeze.end)
    finally:
        with suppress(OSError):
            say("thawed")
        os.close(supervisor)


class SidecarClient:
    """Its methods raise OSError."""

    def __init__(self, ip: str, port: int, token: str) -> None:
        self._address, self._token = (ip, port), token

    @asynccontextmanager
    async def frozen(self, thaws: Thaws) -> AsyncIterator[None]:
        reader, writer = await connect(*self._address, digest_of(self._token))
        with _leased(lambda: None if writer.is_closing() else writer.write(b"\n"), writer.close, thaws):
            await _ask(reader, writer, f"{self._token} freeze")
            yield
            await _ask(reader, writer, "thaw")

    async def mapped(self) -> frozenset[int]:
        reader, writer = await connect(*self._address, digest_of(self._token))
        with closing(writer):
            return await _ask(reader, writer, f"{self._token} mapped")


async def connect(ip: str, port: int, digest: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """To the sidecar that was given that digest. The address may have passed to another pod."""
    with _answering():
        async with asyncio.timeout(_ANSWER_S):
            reader, writer = await asyncio.open_connection(ip, port, limit=_MAX_ANSWER_BYTES)
            try:
                if await reader.readline() != f"{digest}\n".encode():
                    raise ValueError("another has its address")
            except BaseException:
                writer.close()
                raise
    return reader, writer


async def _ask(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, line: str) -> frozenset[int]:
    with _answering():
        writer.write(f"{line}\n".encode())
        async with asyncio.timeout(_ANSWER_S):
            answer = json.loads(await reader.readuntil())
        if "error" not in answer:
            return frozenset(map(int, answer["mapped"]))
        problem = str(answer["error"])
    raise OSError(problem[:200])


@contextmanager
def _answering() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, ValueError, LookupError, TypeError, asyncio.LimitOverrunError) as error:
        raise OSError(f"the pod's freezer did not answer ({type(error).__name__})") from None
