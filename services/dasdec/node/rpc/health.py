"""The standard health service. Every name but `liveness` says whether the driver is serving.

`liveness` fails only while the driver cannot make its core. A full disk does not fail it, as no restart would help.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

LIVENESS = "liveness"
SERVICE = health.SERVICE_NAME

_Status = health_pb2.HealthCheckResponse


class HealthService:
    def __init__(self, services: Sequence[str]) -> None:
        self._names = ("", *services)
        self._servicer: Any = health.aio.HealthServicer()
        # The library declares List, but logs an error at each call. Its type stubs do not know of it.
        self._servicer.List = self._list  # type: ignore[attr-defined]
        self._serving = False
        self._live = True
        self._update: asyncio.Task[None] | None = None

    async def add_to(self, server: grpc.aio.Server) -> None:
        await self._publish()  # the servicer begins as SERVING
        health_pb2_grpc.add_HealthServicer_to_server(self._servicer, server)

    def set_serving(self, serving: bool) -> None:
        self._serving = serving
        self._update = asyncio.create_task(self._publish())

    def set_live(self, live: bool) -> None:
        self._live = live
        self._update = asyncio.create_task(self._publish())

    async def published(self) -> None:
        if self._update:
            await self._update

    def _statuses(self) -> dict[str, _Status]:
        healthy = dict.fromkeys(self._names, self._serving) | {LIVENESS: self._live}
        return {name: _Status(status=_Status.SERVING if so else _Status.NOT_SERVING) for name, so in healthy.items()}

    async def _list(self, _request: object, _context: object) -> object:
        return health_pb2.HealthListResponse(statuses=self._statuses())  # type: ignore[attr-defined]

    async def _publish(self) -> None:
        for name in (*self._names, LIVENESS):
            await self._servicer.set(name, self._statuses()[name].status)
