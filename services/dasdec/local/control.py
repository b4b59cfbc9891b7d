"""What a local cluster and its worker processes say to each other, over a socket pair that only they hold."""

import asyncio
import pickle
import socket
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple, Self

from dasdec.model.node_config import NodeConfig
from dasdec.node.gateway import GatewayPlace

_LENGTH_BYTES = 4


class LocalDatacenter(NamedTuple):
    config: NodeConfig
    listen: str
    unix_listen: str | None
    data_dir: Path
    tls_dir: Path | None
    gateway: GatewayPlace | None


@dataclass(frozen=True)
class WorkerPlan:
    """A worker's first order: start these. The answer is None, or what is wrong. It stops when the socket closes.

    Another may follow, and is answered likewise. It then stops, changes and starts datacenters to match the `members`.
    One that cannot take its change while it runs is restarted, and keeps its instances.
    """

    members: list[LocalDatacenter]
    metrics_listen: str
    fsync: bool
    log_level: str
    core: int | None


class Query(Enum):
    """Each is answered with the sum of the datacenters' `Activity`, and an encoded `WatchResponse` from the PoAs."""

    ACTIVITY = auto()  # it has no updates
    SNAPSHOT = auto()
    CHANGES = auto()  # since the last of these two


class Pipe:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def open(cls, end: socket.socket) -> Self:
        return cls(*await asyncio.open_connection(sock=end))

    def send(self, value: object) -> None:
        data = pickle.dumps(value)
        self._writer.write(len(data).to_bytes(_LENGTH_BYTES) + data)

    async def receive(self) -> Any:
        """Raises EOFError when the other end has gone."""
        try:
            length = int.from_bytes(await self._reader.readexactly(_LENGTH_BYTES))
            return pickle.loads(await self._reader.readexactly(length))
        except ConnectionError:
            raise EOFError from None

    def close(self) -> None:
        self._writer.close()
