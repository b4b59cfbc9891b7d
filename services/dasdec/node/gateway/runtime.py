"""HAProxy's runtime API, over its Unix socket. Each method raises OSError if HAProxy is not there or does not agree."""

import asyncio
import csv
import re
import socket
from collections import Counter
from collections.abc import Iterator, Sequence, Set
from contextlib import closing
from pathlib import Path

from dasdec.node import limits
from dasdec.node.gateway.setup import RUNTIME_SOCKET, STREAMS_TABLE, TRAFFIC_TABLE

COMMANDS_A_CALL = 100  # even, and so few that neither side's buffer fills while the other writes

_TRAFFIC_ENTRY = re.compile(r"key=(\w+) use=(\d+)")
_COUNTED_ENTRY = re.compile(r"# table: (\w+),.*\n\S+ key=(\w+) use=(\d+)(?:.* conn_cur=(\d+))?")


class Runtime:
    def __init__(self, folder: Path) -> None:
        self._path = str(folder / RUNTIME_SOCKET)

    def change(self, commands: Sequence[str]) -> None:
        """Blocks the event loop, as a commit to the store does, so that the turn's messages leave only afterwards."""
        for first in range(0, len(commands), COMMANDS_A_CALL):
            lines = "prompt", *commands[first : first + COMMANDS_A_CALL], "quit\n"
            if complaint := self._ask_now("\n".join(lines)).replace(">", "").strip():
                raise OSError(complaint.splitlines()[0])

    async def entries(self, map_file: Path) -> dict[str, str]:
        rows = (line.split() for line in (await self._ask(f"show map {map_file}")).splitlines())
        return {row[1]: row[2] for row in rows if len(row) == 3 and row[0].startswith("0x")}

    async def traffic(self) -> dict[str, bool]:
        """The tag of each instance that had a request lately, and whether one is still under way."""
        found = _TRAFFIC_ENTRY.findall(await self._ask(f"show table {TRAFFIC_TABLE}"))
        return {tag: requests != "0" for tag, requests in found}

    async def busy(self, tags: Set[str]) -> set[str]:
        """Those instances that have a request under way, other than a stream."""
        return {tag for question in _counting(tags) for tag in _busy_in(await self._ask(question))}

    def busy_now(self, tags: Set[str]) -> set[str]:
        """Likewise, but it blocks, and misses no request that found a route before the last `change`.

        Another of HAProxy's threads may be between finding a route and counting the request. `show tasks` takes
        exclusive access to the process, and so waits for that thread.
        """
        return {tag for question in _counting(tags) for tag in _busy_in(self._ask_now(f"show tasks;{question}\n"))}

    async def statistics(self) -> dict[str, dict[str, str]]:
        """The row of each frontend and backend, by its name."""
        rows = csv.DictReader((await self._ask("show stat -1 3 -1")).removeprefix("# ").splitlines())
        return {row["pxname"]: row for row in rows if "pxname" in row}

    def _ask_now(self, text: str) -> str:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(limits.HAPROXY_CHANGE_TIMEOUT_S)
            connection.connect(self._path)
            connection.sendall(text.encode())
            return b"".join(iter(lambda: connection.recv(65_536), b"")).decode(errors="replace")

    async def _ask(self, command: str) -> str:
        async with asyncio.timeout(limits.HAPROXY_READ_TIMEOUT_S):
            reader, writer = await asyncio.open_unix_connection(self._path)
            with closing(writer):
                writer.write(f"{command}\n".encode())
                answer = await reader.read()
        if not answer.endswith(b"\n\n") and answer != b"\n":
            raise ConnectionResetError("HAProxy's answer was cut short")
        return answer.decode(errors="replace")


def _counting(tags: Set[str]) -> Iterator[str]:
    """Streams are read second, so one that ends in between is counted as a request, and never hides one."""
    commands = [f"show table {table} key {tag}" for tag in tags for table in (TRAFFIC_TABLE, STREAMS_TABLE)]
    for first in range(0, len(commands), COMMANDS_A_CALL):
        yield ";".join([*commands[first : first + COMMANDS_A_CALL], "show table"])


def _busy_in(answer: str) -> set[str]:
    """A key that is not in a table gets no answer, so the list of tables at the end shows that nothing is missing."""
    tables = answer.rstrip().rpartition("\n\n")[2]
    if not all(f"# table: {table}," in tables for table in (TRAFFIC_TABLE, STREAMS_TABLE)):
        raise ConnectionResetError("HAProxy did not count its requests")
    requests: Counter[str] = Counter()
    for table, tag, uses, streams in _COUNTED_ENTRY.findall(answer):
        requests[tag] += int(uses) if table == TRAFFIC_TABLE else -int(streams)
    return set(+requests)
