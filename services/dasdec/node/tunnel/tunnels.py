"""`TunnelService`: opens tunnels, passes them on toward their host, and joins them to an instance there.

A tunnel names an instance, never an address, and its host asks for that instance's key. So it leads nowhere else.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Set
from contextlib import closing, contextmanager, suppress

import grpc

from dasdec.node import limits
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, parse
from dasdec.node.relay.call import RelayedCall, only_response
from dasdec.node.relay.downlinks import Downlinks
from dasdec.node.relay.hops import Hops, NoWayError, answer_last, first_request, pass_on
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.security.access import Context
from dasdec.node.security.relayed import RelayedContext
from dasdec.node.telemetry.metrics import Reading
from dasdec.node.tunnel import streams
from dasdec.node.tunnel.instances import ReadyInstances
from dasdec.node.tunnel.streams import NoTunnelError
from dasdec.protocol.messages import Endpoint
from dasdec.v1.tunnel_pb2 import OpenRequest, OpenResponse, PauseRequest

SERVICE = "dasdec.v1.TunnelService"
OPEN = f"/{SERVICE}/Open"


class Tunnels:
    def __init__(self, driver: Driver, downlinks: Downlinks, hops: Hops) -> None:
        self._driver = driver
        self._downlinks = downlinks
        self._hops = hops
        self.count = 0
        self._refusals = 0
        self.instances = ReadyInstances(driver.config.local.name)
        self.proves: Callable[[Endpoint], bool] = lambda _: False  # the workload runner's, once there is one
        # Each is given the proofs of pods that `is_provable` has come to accept, or no longer does.
        self.on_proofs_changed: list[Callable[[Set[str]], None]] = []
        # Each is asked to hold a user's requests, and is given the service and its old instance's key.
        self.on_pause: list[Callable[[str, str], Awaitable[None]]] = []

    def handler(self, handlers: Handlers, child_of: Callable[[Context], str]) -> grpc.GenericRpcHandler:
        methods: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            "Open": self._hops.method(self._take, handlers, child_of),
            "Pause": grpc.unary_unary_rpc_method_handler(handlers.wrap(self._pause, _require_parent, streams=False)),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    def readings(self) -> Iterator[Reading]:
        yield "tunnels", {}, self.count
        yield "tunnel_refusals", {}, self._refusals

    def is_provable(self, endpoint: Endpoint) -> bool:
        """Whether this datacenter sees for itself that the address is that instance's. Any other needs a tunnel."""
        return not self.is_far(endpoint) and self.proves(endpoint)

    def is_far(self, endpoint: Endpoint) -> bool:
        """Whether its address belongs to another site's network."""
        config = self._driver.config
        if endpoint.host in config.sites:
            return config.is_foreign(endpoint.host)
        return bool(endpoint.site) and endpoint.site != config.site

    async def carry(
        self, endpoint: Endpoint, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, first: bytes = b""
    ) -> None:
        """Joins a socket to that instance until either ends. Raises NoTunnelError, and then leaves the socket open."""
        request = OpenRequest(host=endpoint.host, run=endpoint.run, key=endpoint.key, data=first)
        try:
            with self._counted(), suppress(CallError, OSError):
                if endpoint.host == self._driver.core.local.name:
                    await streams.join(first, reader, writer, *await self.instances.connect(endpoint.run, endpoint.key))
                else:
                    with closing(self._open(request)) as call:
                        await streams.carry_for_caller(call, reader, writer)
        except NoTunnelError:
            self._refusals += 1
            raise
        except asyncio.CancelledError:
            streams.reset(writer)
            raise
        streams.reset(writer)

    async def check(self, host: str) -> None:
        """Raises CallError, which names the hop that fails, unless a tunnel can reach that datacenter."""
        if host != self._driver.core.local.name:
            try:
                with closing(self._open(OpenRequest(host=host))) as call:
                    await streams.next_response(call)
            except NoTunnelError as error:
                raise CallError(grpc.StatusCode.UNAVAILABLE, str(error)) from None

    async def pause(self, poa: str, service: str, key: str) -> None:
        """Raises CallError if that PoA, which is here or beneath, cannot be asked."""
        if child := self._driver.core.local.routes.get(poa):
            request = PauseRequest(poa=poa, service=service, key=key).SerializeToString()
            await only_response(self._downlinks.open(child, f"/{SERVICE}/Pause", request))
        else:
            for follower in self.on_pause:
                await follower(service, key)

    async def _pause(self, data: bytes, _: Context) -> bytes:
        request = parse(PauseRequest, data)
        with suppress(NoTunnelError), self._counted():
            await self.pause(request.poa, request.service, request.key)
        return b""

    @contextmanager
    def _counted(self) -> Iterator[None]:
        if self.count >= limits.MAX_TUNNELS:
            raise NoTunnelError(f"{self._driver.core.local.name} has {limits.MAX_TUNNELS} tunnels open")
        self.count += 1
        try:
            yield
        finally:
            self.count -= 1

    def _open(self, request: OpenRequest, caller: str = "") -> RelayedCall:
        try:
            return self._hops.open(OPEN, request.host, request.SerializeToString(), caller)
        except NoWayError as error:
            raise NoTunnelError(str(error)) from None

    async def _take(self, caller: str, context: Context) -> None:
        try:
            with self._counted():
                first = parse(OpenRequest, await first_request(context))
                if first.host != self._driver.core.local.name:
                    await pass_on(context, self._open(first, caller))
                elif first.run:
                    await streams.carry_for_instance(
                        first, context, *await self.instances.connect(first.run, first.key)
                    )
                else:
                    await answer_last(context, streams.END)
        except NoTunnelError as error:
            await answer_last(context, OpenResponse(refusal=str(error)).SerializeToString())


def _require_parent(context: Context) -> None:
    if not isinstance(context, RelayedContext):
        raise CallError(grpc.StatusCode.PERMISSION_DENIED, "only the parent may call this, through BranchService")
