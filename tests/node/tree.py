"""Real datacenters on loopback, in the test's event loop."""

import asyncio
from contextlib import ExitStack
from dataclasses import replace

import grpc

from dasdec.check.promises import User, check_settled
from dasdec.local.ports import reserve
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.node.server import DatacenterServer
from dasdec.v1.datacenter_pb2_grpc import DatacenterServiceStub
from dasdec.v1.placement_pb2_grpc import PlacementServiceStub

PATIENCE_S = 60  # only a broken test waits this long
NO_PROXY = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]

# Each datacenter has room for as many services as its `cpu`. `low` cannot leave its PoA.
SPEC = {
    "datacenters": [
        {"name": "cloud", "cpu": 2},
        {"name": "east", "parent": "cloud", "cpu": 2},
        {"name": "west", "parent": "cloud", "cpu": 2},
        {"name": "e1", "parent": "east", "cpu": 1},
        {"name": "e2", "parent": "east", "cpu": 1},
        {"name": "w1", "parent": "west", "cpu": 1},
    ],
    "serviceClasses": [
        {"name": "low", "cpu": [1], "cost": [9]},
        {"name": "mid", "cpu": [1, 1], "cost": [9, 5]},
        {"name": "any", "cpu": [1, 1, 1], "cost": [9, 5, 1]},
    ],
}


def roomy(cpu):
    return SPEC | {"datacenters": [entry | {"cpu": cpu} for entry in SPEC["datacenters"]]}


async def eventually(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not (result := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.002)
    return result


async def failure(call):
    """The code and the message that a call ends with."""
    try:
        async with asyncio.timeout(PATIENCE_S):
            if hasattr(call, "__aiter__"):
                async for _ in call:
                    pass
            else:
                await call
    except grpc.aio.AioRpcError as error:
        return error.code(), error.details()
    raise AssertionError("the call succeeded")


class Tree:
    def __init__(self, directory, spec=SPEC, tls_dir=None, **options):
        self.directory = directory
        self.topology = Topology.from_spec(spec)
        self.addresses = dict.fromkeys(self.topology.level, "127.0.0.1:0")
        self.servers = {}
        self._tls_dir = tls_dir
        self._options = options
        self._channels = []
        self._ports = ExitStack()

    def __getitem__(self, name):
        return self.servers[name]

    def config(self, name):
        return NodeConfig(self.topology.name, "test", self.topology.local_config(name), self.addresses)

    def address_for(self, name):
        """Where a datacenter listens. The port is held while it is stopped, so that no other test is given it."""
        if self.addresses[name].endswith(":0"):
            (self.addresses[name],) = reserve(1, 0, self._ports)
        return self.addresses[name]

    async def start(self, *names, **config):
        for name in names or self.topology.level:
            server = DatacenterServer(
                replace(self.config(name), **config),
                listen=self.address_for(name),
                data_dir=self.directory / name,
                fsync=False,
                tls_dir=self._tls_dir and self._tls_dir / "datacenters" / name,
                **self._options,
            )
            await server.start()
            self.servers[name] = server

    async def stop(self, *names):
        await asyncio.gather(*(self.servers.pop(name).stop() for name in names))

    async def close(self):
        for channel in self._channels:
            await channel.close()
        await self.stop(*self.servers)
        self._ports.close()

    def channel(self, name, credentials=None):
        if credentials:
            secure = grpc.ssl_channel_credentials(credentials.ca, credentials.key, credentials.certificate)
            self._channels.append(grpc.aio.secure_channel(self.addresses[name], secure, NO_PROXY))
        else:
            self._channels.append(grpc.aio.insecure_channel(self.addresses[name], NO_PROXY))
        return self._channels[-1]

    async def refusal(self, name, rpc, request, credentials=None, metadata=None):
        """The code that a stream of one request ends with. The asyncio client says INTERNAL if that beats its write."""

        def call():
            if credentials:
                secure = grpc.ssl_channel_credentials(credentials.ca, credentials.key, credentials.certificate)
                channel = grpc.secure_channel(self.addresses[name], secure, NO_PROXY)
            else:
                channel = grpc.insecure_channel(self.addresses[name], NO_PROXY)
            with channel:
                method = getattr(DatacenterServiceStub(channel), rpc)
                return method(iter([request]), metadata=metadata, timeout=PATIENCE_S).code()

        return await asyncio.to_thread(call)

    def placement(self, name="cloud", credentials=None):
        return PlacementServiceStub(self.channel(name, credentials))

    def control_plane(self, name, credentials=None):
        return DatacenterServiceStub(self.channel(name, credentials))

    async def settled(self, ends_down=0):
        """`ends_down` is how many links of the running datacenters lead to one that is stopped."""

        def is_settled():
            idle, sent, received, links_down, _ = zip(*(s.activity() for s in self.servers.values()), strict=True)
            return all(idle) and sum(sent) == sum(received) and sum(links_down) == ends_down

        await eventually(is_settled)

    def holdings(self):
        return [server.driver.core.holdings() for server in self.servers.values()]

    async def check(self, **users):
        """Once settled, the promises hold for just these users, each given as (PoA, class), and no guard has fired."""
        await self.settled()
        present = {service: User(*user) for service, user in users.items()}
        assert list(check_settled(self.topology, self.holdings(), present)) == []
        assert not any(s.metrics.invalid_messages or s.metrics.restarts["bug"] for s in self.servers.values())
