"""HAProxy's runtime API, over its Unix socket. Each method raises OSError if HAProxy is not there or does not agree."""

import asyncio
import csv
import re
import socket
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from dasdec.node import limits
from dasdec.node.gateway.setup import RUNTIME_SOCKET, TRAFFIC_TABLE

COMMANDS_A_CALL = 100  # so few that neither side's buffer fills while the other writes

_TRAFFIC_ENTRY = re.compile(r"key=(\w+) use=(\d+)")


class Runtime:
    def __init__(self, folder: Path) -> None:
        self._path = str(folder / RUNTIME_SOCKET)

    def change(self, commands: Sequence[str]) -> None:
        """Blocks the event loop, as a commit to the store does, so that the turn's messages leave only afterwards."""
        for first in range(0, len(commands), COMMANDS_A_CALL):
            lines = "prompt", *commands[first : first + COMMANDS_A_CALL], "quit\n"
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(limits.HAPROXY_CHANGE_TIMEOUT_S)
                connection.connect(self._path)
                connection.sendall("\n".join(lines).encode())
                answer = b"".join(iter(lambda: connection.recv(65_536), b"")).decode(errors="replace")
            if complaint := answer.replace(">", "").strip():
                raise OSError(complaint.splitlines()[0])

    async def entries(self, map_file: Path) -> dict[str, str]:
        rows = (line.split() for line in (await self._ask(f"show map {map_file}")).splitlines())
        return {row[1]: row[2] for row in rows if len(row) == 3 and row[0].startswith("0x")}

    async def traffic(self) -> dict[str, bool]:
        """The tag of each user who was heard from lately, and whether a request of its is still under way."""
        found = _TRAFFIC_ENTRY.findall(await self._ask(f"show table {TRAFFIC_TABLE}"))
        return {tag: requests != "0" for tag, requests in found}

    async def is_busy(self, tag: str) -> bool:
        """Whether that user has a request under way."""
        found = _TRAFFIC_ENTRY.findall(await self._ask(f"show table {TRAFFIC_TABLE} key {tag}"))
        return any(requests != "0" for _, requests in found)

    async def statistics(self) -> dict[str, dict[str, str]]:
        """The row of each frontend and backend, by its name."""
        rows = csv.DictReader((await self._ask("show stat -1 3 -1")).removeprefix("# ").splitlines())
        return {row["pxname"]: row for row in rows if "pxname" in row}

    async def _ask(self, command: str) -> str:
        async with asyncio.timeout(limits.HAPROXY_READ_TIMEOUT_S):
            reader, writer = await asyncio.open_unix_connection(self._path)
            with closing(writer):
                writer.write(f"{command}\n".encode())
                answer = await reader.read()
        if not answer.endswith(b"\n\n") and answer != b"\n":
            raise ConnectionResetError("HAProxy's answer was cut short")
        return answer.decode(errors="replace")
