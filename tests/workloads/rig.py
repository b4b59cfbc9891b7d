"""A datacenter's side of a runner: a configuration, launches, and the reports that come back."""

import asyncio
import sys
from collections import defaultdict
from pathlib import Path

from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.protocol.messages import Endpoint
from dasdec.protocol.output import Launch, RunRow
from dasdec.workloads.instance import marked_processes

COUNTER = Path(__file__).parents[2] / "k8s/counter"
PATIENCE_S = 60


def python(source, *arguments):
    return [sys.executable, "-S", "-c", source, *arguments]


def config_with(workload, name="edge", topology="city", **spec):
    classes = [{"name": "app", "cpu": [17], "cost": [1], "workload": workload}]
    tree = Topology.from_spec({"datacenters": [{"name": name}], "serviceClasses": classes, **spec}, topology)
    return NodeConfig(topology, "uid-1", tree.local_config(name), {}, tree.spec.cpu_unit)


def launch_of(run, service="alice", predecessor="", cpu=17):
    return Launch(RunRow(run, service, "app", Endpoint("other", "0", predecessor) if predecessor else None), cpu)


def processes_under(folder):
    """The live workload processes whose datacenter keeps its data there."""
    marked = marked_processes()
    return [process for scratch in marked if Path(scratch).is_relative_to(folder) for process in marked[scratch]]


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not (result := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    return result


class Reports:
    def __init__(self):
        self.of = defaultdict(list)
        self._read = defaultdict(int)

    def __call__(self, run, state, detail):
        self.of[run].append((state, detail))

    async def next(self, run, state):
        """The detail of the run's next report of that state."""
        while True:
            await until(lambda: len(self.of[run]) > self._read[run])
            reported, detail = self.of[run][self._read[run]]
            self._read[run] += 1
            if reported is state:
                return detail
