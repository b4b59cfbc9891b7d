"""The standard health service. Every name follows the driver, save `liveness`, which a full disk must not fail."""

import asyncio
from collections.abc import Sequence
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

LIVENESS = "liveness"
SERVICE = health.SERVICE_NAME

_Status = health_pb2.HealthCheckResponse


class Health:
    def __init__(self, services: Sequence[str]) -> None:
        self._names = ("", *services)
        self._servicer: Any = health.aio.HealthServicer()
        self._serving = False
        self._update: asyncio.Task[None] | None = None

    async def add_to(self, server: grpc.aio.Server) -> None:
        await self._publish()  # the servicer begins as SERVING
        await self._servicer.set(LIVENESS, _Status.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(self._servicer, server)

    def set_serving(self, serving: bool) -> None:
        self._serving = serving
        self._update = asyncio.create_task(self._publish())

    async def published(self) -> None:
        if self._update:
            await self._update

    async def _publish(self) -> None:
        for name in self._names:
            await self._servicer.set(name, _Status.SERVING if self._serving else _Status.NOT_SERVING)
