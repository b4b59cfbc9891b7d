"""One datacenter's process, started as in a pod and linked to a parent and two children; and the command line."""

import asyncio
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import grpc
import psutil
from grpc_health.v1 import health_pb2, health_pb2_grpc
from scripts.bench.session import DASDEC, Figures, Session, show

from dasdec.local.ports import reserve
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.node.server import DatacenterServer

IDLE_S = 10.0
MEASURED = "l1-0"


def measure(session: Session) -> None:
    node, command = session.medians(lambda: asyncio.run(_idle_node(session.folder)), _help)
    show("from the start of its process to SERVING", node["ready_s"], "s", at_most=1.5)
    show("idle, share of a core", node["idle_percent"], "%", at_most=1)
    show("idle, resident memory", node["resident_mb"], "MB", at_most=70)
    show("dasdec --help", command["wall_s"], "s", at_most=0.3)


async def _idle_node(folder: Path) -> Figures:
    topology = Topology.from_spec({"fatTree": {"levels": 3, "fanout": [1, 2]}})
    with ExitStack() as resources:
        metrics, health, *listen = reserve(2 + len(topology.level), 0, resources)
        addresses = dict(zip(topology.level, listen, strict=True))
        configs = {name: NodeConfig("bench", "bench", topology.local_config(name), addresses) for name in addresses}
        data_dir = Path(tempfile.mkdtemp(dir=folder))
        (config_file := data_dir / "config.json").write_text(configs.pop(MEASURED).to_json())
        neighbours = [
            DatacenterServer(config, listen=addresses[name], data_dir=None) for name, config in configs.items()
        ]
        for server in neighbours:
            await server.start()

        began = time.perf_counter()
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "dasdec.node", "--config", config_file, "--data-dir", data_dir),
            *("--listen", addresses[MEASURED], "--metrics-listen", metrics, "--health-listen", health),
            stderr=subprocess.DEVNULL,
        )
        try:
            await asyncio.wait_for(_serving(health), 30)
            ready_s = time.perf_counter() - began
            for server in neighbours:
                await server.linked()
            await asyncio.sleep(1)
            watched = psutil.Process(process.pid)
            watched.cpu_percent()
            await asyncio.sleep(IDLE_S)
            return {
                "ready_s": ready_s,
                "idle_percent": watched.cpu_percent(),
                "resident_mb": watched.memory_info().rss / 1e6,
            }
        finally:
            process.terminate()
            await asyncio.gather(process.wait(), *(server.stop() for server in neighbours))


async def _serving(address: str) -> None:
    # A new channel for each try, so that gRPC's backoff is not counted against the datacenter.
    options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
    while True:
        async with grpc.aio.insecure_channel(address, options) as channel:
            with suppress(grpc.aio.AioRpcError):
                answer = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
                if answer.status == health_pb2.HealthCheckResponse.SERVING:
                    return
        await asyncio.sleep(0.01)


def _help() -> Figures:
    began = time.perf_counter()
    subprocess.run([*DASDEC, "--help"], check=True, stdout=subprocess.DEVNULL)
    return {"wall_s": time.perf_counter() - began}
