"""The standard reflection service, which also finds a method by its full name."""

from collections.abc import Sequence

import grpc
from google.protobuf import descriptor_pool
from google.protobuf.descriptor import FileDescriptor
from grpc_reflection.v1alpha import reflection


class _Symbols:
    """Protobuf's pool does not count a method as a symbol, though the reflection protocol does."""

    def __init__(self) -> None:
        self._pool = descriptor_pool.Default()

    def __getattr__(self, name: str) -> object:
        return getattr(self._pool, name)

    def FindFileContainingSymbol(self, symbol: str) -> FileDescriptor:
        file: FileDescriptor
        try:
            file = self._pool.FindFileContainingSymbol(symbol)
        except KeyError:
            file = self._pool.FindMethodByName(symbol).containing_service.file
        return file


def add_to(server: grpc.aio.Server, services: Sequence[str]) -> None:
    reflection.enable_server_reflection((*services, reflection.SERVICE_NAME), server, _Symbols())  # type: ignore[arg-type]
