"""Churns users and cancels watches on a local cluster, and fails if the datacenters' memory grows.

Every user has an id that is never seen again, and the tree is small enough that some are pushed down or rejected.
"""

import argparse
import asyncio
import random
import sys
import time
from collections import Counter
from contextlib import aclosing
from itertools import count
from statistics import median

import psutil

from dasdec.client import Client
from dasdec.local import LocalCluster
from dasdec.model.topology import Topology

TOPOLOGY = {"fatTree": {"levels": 3, "fanout": 2}, "leafCpu": 68}
USERS = 60
PAUSE_S = 0.25  # between one user's calls
WATCH_PAUSE_S = 0.1
SAMPLES = 20
ALLOWED_GROWTH_MB = 2.0  # from the second quarter of the run to the last; the first fills caches


async def churn(client: Client, topology: Topology, seed: int, done: Counter[str]) -> None:
    chance = random.Random(seed)
    for serial in count():
        service, poa = f"user-{seed}-{serial}", chance.choice(topology.poas)
        placement = await client.place(service, poa=poa, service_class=chance.choice(list(topology.classes)))
        done["users"] += 1
        done["rejected"] += placement.datacenter is None
        for _ in range(chance.randrange(3)):
            await asyncio.sleep(chance.uniform(0, 2 * PAUSE_S))
            old_poa, poa = poa, chance.choice(topology.poas)
            await client.move(service, poa=poa, from_poa=chance.choice([old_poa, ""]))
            done["moves"] += 1
        await asyncio.sleep(chance.uniform(0, 2 * PAUSE_S))
        await client.release(service, poa=chance.choice([poa, ""]))


async def cancel_watches(cluster: LocalCluster, client: Client, done: Counter[str]) -> None:
    """Every other one on a connection of its own."""
    for serial in count():
        watcher = cluster.client() if serial % 2 else client
        async with aclosing(watcher.watch(service=f"nobody-{serial}" if serial % 3 else "")) as updates:
            await anext(updates)
        if watcher is not client:
            await watcher.close()
        done["cancelled watches"] += 1
        await asyncio.sleep(WATCH_PAUSE_S)


def own_memory_mb(process: psutil.Process) -> float:
    """Without the pages of files, where the system tells them apart. It may take those back, and so hide a leak."""
    memory = process.memory_info()
    return (memory.rss - getattr(memory, "shared", 0)) / 1e6


async def soak(seconds: float) -> bool:
    topology, done, samples = Topology.from_spec(TOPOLOGY), Counter[str](), []
    async with LocalCluster(topology, workers=1) as cluster, cluster.client() as client, asyncio.TaskGroup() as group:
        process, began = psutil.Process(cluster.pid(topology.root)), time.monotonic()
        load = [group.create_task(churn(client, topology, seed, done)) for seed in range(USERS)]
        load.append(group.create_task(cancel_watches(cluster, client, done)))
        for _ in range(SAMPLES):
            await asyncio.sleep(seconds / SAMPLES)
            samples.append(own_memory_mb(process))
            totals = ", ".join(f"{number} {what}" for what, number in sorted(done.items()))
            print(f"{time.monotonic() - began:4.0f} s {samples[-1]:6.1f} MB {process.num_fds():4} files  {totals}")
        for task in load:
            task.cancel()
    quarter = SAMPLES // 4
    growth_mb = median(samples[-quarter:]) - median(samples[quarter : 2 * quarter])
    print(f"growth {growth_mb:+.1f} MB, and {ALLOWED_GROWTH_MB} MB is allowed")
    return growth_mb <= ALLOWED_GROWTH_MB


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    sys.exit(0 if asyncio.run(soak(parser.parse_args().seconds)) else 1)
