"""The second release dials its children, and must be dialled. Ours does neither."""

from contextlib import ExitStack, aclosing

import grpc
from tests.compatibility.test_first_release import SPEC, MixedTree
from tests.live.rig import PATIENCE_S, write_topology
from tests.node.tree import NO_PROXY

from dasdec.v1 import probe_pb2
from dasdec.v1.probe_pb2_grpc import ProbeServiceStub


async def test_relays_pass_from_either_release_to_either(tmp_path, second_release):
    with ExitStack() as stack:
        tree = MixedTree(tmp_path, write_topology(tmp_path / "topology.yaml", SPEC), second_release, stack)
        for name in tree.topology.level:
            tree.start(name, old=name in ("l1-0", "poa-0", "poa-3"))
        await tree.settled()
        users = {f"user-{poa}": (poa, "near") for poa in tree.topology.poas}
        async with tree.client() as root, grpc.aio.insecure_channel(tree.addresses["cloud"], NO_PROXY) as channel:
            for service, (poa, service_class) in users.items():
                await root.place(service, poa=poa, service_class=service_class)
                assert (await root.datacenter(poa)).users == 1
                trace = ProbeServiceStub(channel).Trace(probe_pb2.TraceRequest(datacenter=poa), timeout=PATIENCE_S)
                assert (await trace.read()).steps[0].text == f"{poa} is traced"
                trace.cancel()
            unseen = set(users)
            async with aclosing(root.watch()) as updates:
                while unseen:
                    unseen -= {placement.service for placement in (await anext(updates)).placements}
        await tree.check(**users)
