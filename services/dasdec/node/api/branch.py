"""Relays users' and owners' calls to one child."""

from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import closing

from google.protobuf.message import Message

from dasdec.node.api.screening import screen
from dasdec.node.driver import Driver
from dasdec.node.relay.call import RelayedCall, only_response
from dasdec.node.relay.downlinks import Downlinks

SERVICE = "dasdec.v1.PlacementService"


class Branch:
    def __init__(self, child: str, driver: Driver, downlinks: Downlinks) -> None:
        self.child = child
        self._driver = driver
        self._downlinks = downlinks

    def _open(self, method: str, request: Message) -> RelayedCall:
        return self._downlinks.open(self.child, f"/{SERVICE}/{method}", request.SerializeToString())

    async def call(self, method: str, request: Message) -> bytes:
        return await only_response(self._open(method, request))

    async def stream(self, method: str, request: Message) -> AsyncGenerator[bytes, None]:
        """For a listing or a watch."""
        with closing(self._open(method, request)) as call:
            while (response := await call.read()) is not None:
                config = self._driver.config
                yield screen(config.local, self.child, method, response) if config.sites else response

    async def wait_until_linked(self) -> None:
        await self._downlinks.wait_until_linked(self.child)


class Branches(Mapping[str, Branch]):
    """A branch for each child that the datacenter has at the moment."""

    def __init__(self, driver: Driver, downlinks: Downlinks) -> None:
        self._driver = driver
        self._downlinks = downlinks

    def __getitem__(self, child: str) -> Branch:
        if self._driver.config.local.routes.get(child) != child:
            raise KeyError(child)
        return Branch(child, self._driver, self._downlinks)

    def __iter__(self) -> Iterator[str]:
        return iter(self._driver.config.local.children)

    def __len__(self) -> int:
        return len(self._driver.config.local.children)
