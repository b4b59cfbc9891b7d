"""Tells a warm instance whose it is, and remembers that it was told."""

import asyncio
import json
import os
import re
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from dasdec.protocol.output import RunRow

TIMEOUT_S = 60.0  # it may have state to fetch, so it gets as long as a process does to start
_MAX_ANSWER_BYTES = 65_536


class AssignmentError(Exception):
    pass


async def assign(address: str, path: str, row: RunRow, key: str, is_its_own: Callable[[], bool]) -> None:
    """Returns once the instance has answered 2xx. Not http.client, whose thread could not be cancelled."""
    body = json.dumps({"service": row.told, "predecessor": row.predecessor.address if row.predecessor else ""})
    head = f"Host: {address}\r\nContent-Type: application/json\r\nContent-Length: {len(body)}\r\nConnection: close"
    head += f"\r\nDasdec-Key: {key}"
    if row.predecessor and row.predecessor.key:
        head += f"\r\nDasdec-Predecessor-Key: {row.predecessor.key}"
    host, _, port = address.rpartition(":")
    try:
        async with asyncio.timeout(TIMEOUT_S):
            reader, writer = await asyncio.open_connection(host.strip("[]"), int(port), limit=_MAX_ANSWER_BYTES)
            with closing(writer):
                if not is_its_own():  # asked once connected, so that the port cannot change hands in between
                    raise AssignmentError("the instance has stopped listening")
                writer.write(f"POST {path} HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
                answer = await reader.readuntil(b"\r\n\r\n")
                if length := re.search(rb"(?im)^content-length: *(\d{1,9})", answer):
                    await reader.readexactly(min(int(length[1]), _MAX_ANSWER_BYTES))  # or closing would reset it
    except (OSError, ValueError, EOFError, asyncio.LimitOverrunError) as error:
        raise AssignmentError(f"the instance did not answer POST {path} ({type(error).__name__})") from None
    status = re.match(rb"HTTP/1\.\d (\d{3})", answer)
    if not status or not status[1].startswith(b"2"):
        raise AssignmentError(f"the instance answered POST {path} with {status[1].decode() if status else 'no HTTP'}")


class Assignment(NamedTuple):
    instance: str  # the id under which the runner knows it
    incarnation: str  # which start of its program was told; a later one is blank again
    path: str  # empty once a stateful run has started its program anew, for its user, under that id


class Assignments:
    """A file for each run that has a warm instance. Its methods touch the disk, and belong on a thread."""

    def __init__(self, data_dir: Path | None) -> None:
        self._folder = data_dir / "assignments" if data_dir else None

    def load(self) -> dict[str, Assignment]:
        found = {}
        for file in self._folder.glob("*.json") if self._folder else ():
            with suppress(OSError, ValueError, TypeError):  # its instance is then removed, and the run starts cold
                found[file.stem] = Assignment(**json.loads(file.read_bytes()))
        return found

    def save(self, run: str, assignment: Assignment) -> None:
        if self._folder:
            self._folder.mkdir(exist_ok=True)
            draft = self._folder / f"{run}.tmp"
            with draft.open("w") as file:
                json.dump(assignment._asdict(), file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._folder / f"{run}.json")

    def remove(self, run: str) -> None:
        if self._folder:
            (self._folder / f"{run}.json").unlink(missing_ok=True)
