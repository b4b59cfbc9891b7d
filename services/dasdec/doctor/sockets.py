"""Connections that are made only to see whether they can be."""

import asyncio
import os
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from dasdec.model.names import ANY_DATACENTER

STEP_TIMEOUT_S = 3.0  # as long as a datacenter gives a connection


class Peer(NamedTuple):
    family: int
    address: Any


async def knock(peer: Peer) -> OSError | None:
    """Connects and hangs up."""
    try:
        async with connect(peer, None):
            return None
    except OSError as error:
        return error


def describe(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else f"no answer within {STEP_TIMEOUT_S:g} s"


@asynccontextmanager
async def connect(
    peer: Peer, context: ssl.SSLContext | None
) -> AsyncIterator[tuple[asyncio.StreamReader, asyncio.StreamWriter]]:
    """It has one step's time for all that is done with it."""
    async with asyncio.timeout(STEP_TIMEOUT_S):
        connection = socket.socket(peer.family)
        try:
            connection.setblocking(False)
            await asyncio.get_running_loop().sock_connect(connection, peer.address)
            name = ANY_DATACENTER if context else None
            reader, writer = await asyncio.open_connection(sock=connection, ssl=context, server_hostname=name)
        except BaseException:
            connection.close()
            raise
        try:
            yield reader, writer
        finally:
            writer.transport.abort()
