"""One end of a transfer: parts in both directions, heartbeats, and a timeout for silence."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from time import monotonic

from dasdec.folders.manifest import BLOCK_BYTES, HASH_BYTES, MAX_ENTRIES, MAX_NAMES_BYTES, FolderError
from dasdec.node import limits
from dasdec.node.errors import CallError, parse
from dasdec.node.relay.hops import Hops, NoWayError
from dasdec.node.rpc.transport import BROKEN_STREAM, read_to_the_end
from dasdec.node.security.access import Context
from dasdec.node.state.servicer import TRANSFER
from dasdec.protocol.messages import Epoch, Folder
from dasdec.v1 import custody_pb2
from dasdec.v1.transfer_pb2 import Opening, Part, TransferRequest, TransferResponse

LISTING, HASHES, BLOCKS = Part.KIND_LISTING, Part.KIND_HASHES, Part.KIND_BLOCKS

_MAX_PROBLEM_CHARACTERS = 250  # of up to four bytes each
_ENTRY_BYTES = 100  # at most, in a listing, besides its names and its whole blocks' hashes


class BrokenError(FolderError):
    """The transfer has ended, for a reason that lies with the other end or on the way."""


def printable(problem: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in problem[:_MAX_PROBLEM_CHARACTERS]).split())


def opening(to: str, host: str, folder: Folder, epoch: Epoch, at_rest: bool, upload: bool = False) -> Opening:
    named = custody_pb2.Folder(**folder._asdict())
    return Opening(
        to=to, host=host, folder=named, epoch=custody_pb2.Epoch(**epoch._asdict()), at_rest=at_rest, upload=upload
    )


def subject_of(opening: Opening) -> tuple[Folder, Epoch]:
    folder, epoch = opening.folder, opening.epoch
    return Folder(folder.service, folder.application, folder.service_class), Epoch(epoch.lineage, epoch.number)


class Stream:
    """Its methods raise BrokenError. It must be closed. `counts` has the bytes that are `sent` and `received`."""

    def __init__(
        self,
        read: Callable[[], Awaitable[Part | None]],
        write: Callable[[Part], Awaitable[None]],
        counts: Counter[str],
        on_close: Callable[[], None] = lambda: None,
    ) -> None:
        self._read, self._write, self._counts, self._on_close = read, write, counts, on_close
        self._received: asyncio.Queue[Part | None] = asyncio.Queue(2)
        self._writing = asyncio.Lock()
        self._can_write = True
        self._ending = ""
        self._progress_at = monotonic()
        self._tasks = asyncio.create_task(self._listen()), asyncio.create_task(self._beat())

    @classmethod
    def dial(cls, hops: Hops, opening: Opening, counts: Counter[str]) -> "Stream":
        async def read() -> Part | None:
            return None if (data := await call.read()) is None else parse(TransferResponse, data).part

        async def write(part: Part) -> None:
            await call.write(TransferRequest(part=part).SerializeToString())

        try:
            call = hops.open(TRANSFER, opening.to, TransferRequest(opening=opening).SerializeToString())
        except NoWayError as error:
            raise BrokenError(str(error)) from None
        return cls(read, write, counts, call.close)

    @classmethod
    def answer(cls, context: Context, counts: Counter[str]) -> "Stream":
        async def read() -> Part | None:
            return None if (data := await read_to_the_end(context)) is None else parse(TransferRequest, data).part

        async def write(part: Part) -> None:
            await context.write(TransferResponse(part=part).SerializeToString())

        return cls(read, write, counts)

    @classmethod
    def pair(cls, counts: Counter[str]) -> tuple["Stream", "Stream"]:
        """The two ends of a transfer within one datacenter."""

        def end(incoming: asyncio.Queue[Part | None], outgoing: asyncio.Queue[Part | None]) -> Stream:
            def hang_up() -> None:
                if outgoing.full():
                    outgoing.get_nowait()
                outgoing.put_nowait(None)

            return cls(incoming.get, outgoing.put, counts, hang_up)

        there: asyncio.Queue[Part | None] = asyncio.Queue(1)
        back: asyncio.Queue[Part | None] = asyncio.Queue(1)
        return end(back, there), end(there, back)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._on_close()

    async def send(self, kind: Part.Kind.ValueType, document: bytes) -> None:
        size = limits.TRANSFER_PART_BYTES
        for start in range(0, len(document) or 1, size):
            await self._send(Part(kind=kind, items=[document[start : start + size]], more=start + size < len(document)))

    async def send_blocks(self, blocks: Iterable[bytes]) -> None:
        await self._send(Part(kind=BLOCKS, items=blocks))

    async def next(self, max_size: int, *kinds: Part.Kind.ValueType) -> tuple[int, list[bytes]]:
        """Some blocks, or one whole document about a folder of at most that size."""
        part = await self._next(*kinds)
        if part.kind == BLOCKS:
            return BLOCKS, list(part.items)
        # A difference may name all of the old entries as well as the new.
        most = 2 * (MAX_NAMES_BYTES + MAX_ENTRIES * _ENTRY_BYTES) + max_size // BLOCK_BYTES * HASH_BYTES
        document = bytearray().join(part.items)
        while part.more:
            part = await self._next(part.kind)
            document += b"".join(part.items)
            if len(document) > most:
                raise BrokenError("the list of its files is longer than its class's state.size allows")
        return part.kind, [bytes(document)]

    async def receive(self, kind: Part.Kind.ValueType, max_size: int) -> bytes:
        return (await self.next(max_size, kind))[1][0]

    async def receive_blocks(self) -> list[bytes]:
        return list((await self._next(BLOCKS)).items)

    async def refuse(self, problem: str) -> None:
        with suppress(BrokenError):
            await self._send(Part(refusal=printable(problem)))

    async def ended(self) -> None:
        """Waits for the other end to go, and drops whatever it still sends."""
        while not self._ending:
            await self._received.get()

    async def _next(self, *kinds: Part.Kind.ValueType) -> Part:
        part = None if self._ending and self._received.empty() else await self._received.get()
        if part is None:
            raise BrokenError(self._ending)
        if part.kind not in kinds:
            raise BrokenError("the other end sent something out of turn")
        return part

    async def _send(self, part: Part) -> None:
        async with self._writing:
            if self._ending or not self._can_write:
                raise BrokenError(self._ending or "the transfer was cut off")
            self._can_write = False  # gRPC takes no other write after one that was given up
            try:
                async with asyncio.timeout(limits.TRANSFER_SILENCE_S):
                    await self._write(part)
            except TimeoutError:
                raise BrokenError(self._ending or f"nothing was taken for {limits.TRANSFER_SILENCE_S:g} s") from None
            except (CallError, *BROKEN_STREAM):
                raise BrokenError(self._ending or "the transfer was cut off") from None
            self._can_write = True
        self._note(part, "sent")

    async def _listen(self) -> None:
        try:
            while True:
                async with asyncio.timeout(limits.TRANSFER_SILENCE_S):
                    part = await self._read()
                if part is None or part.refusal:
                    self._ending = (part and printable(part.refusal)) or "the transfer was cut off"
                    break
                if part.kind:
                    self._note(part, "received")
                    await self._received.put(part)
        except TimeoutError:
            self._ending = f"nothing came for {limits.TRANSFER_SILENCE_S:g} s"
        except CallError as error:
            self._ending = printable(f"the transfer was cut off: {error}")
        await self._received.put(None)

    async def _beat(self) -> None:
        """A long scan is not silence. A disk that hangs becomes so in the end."""
        with suppress(BrokenError):
            while True:
                await asyncio.sleep(limits.TRANSFER_HEARTBEAT_S)
                if monotonic() - self._progress_at < limits.TRANSFER_STALL_S:
                    await self._send(Part())

    def _note(self, part: Part, direction: str) -> None:
        if part.kind:
            self._progress_at = monotonic()
            self._counts[direction] += sum(map(len, part.items))
