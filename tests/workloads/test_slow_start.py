"""A user's history says what became of its old instance, when the new one is slow."""

import asyncio
from contextlib import aclosing

from tests.workloads.rig import PATIENCE_S, python

from dasdec.local import LocalCluster
from dasdec.model.topology import Topology

# Only the first instance ever listens.
APP = """
import os, signal, socket
if not os.environ["DASDEC_PREDECESSOR"]:
    listener = socket.create_server((os.environ["DASDEC_IP"], int(os.environ["DASDEC_PORT"])))
signal.pause()
"""
SPEC = {
    "fatTree": {"levels": 2},
    "serviceClasses": [{"name": "app", "cpu": [1], "cost": [1], "workload": {"command": python(APP)}}],
    "protocol": {"overlap": "1s"},
}


async def first(client, condition):
    async with asyncio.timeout(PATIENCE_S), aclosing(client.follow("alice")) as placements:
        return await anext(placement async for placement in placements if condition(placement))


async def test_explain_says_that_the_old_instance_is_kept_past_the_overlap(tmp_path):
    async with LocalCluster(Topology.from_spec(SPEC), data_dir=tmp_path) as cluster, cluster.client() as client:
        await client.place("alice", poa="poa-0", service_class="app")
        old = await first(client, lambda placement: placement.state == "ready")
        await client.move("alice", poa="poa-1")
        late = await first(client, lambda placement: "slow" in (placement.reason or ""))
        assert (late.state, late.datacenter, late.endpoint) == ("starting", "poa-1", old.endpoint)
        summary = (await client.explain("alice")).events[-1].summary
        assert "still starting on poa-1" in summary
        assert "the instance on poa-0 is kept" in summary
