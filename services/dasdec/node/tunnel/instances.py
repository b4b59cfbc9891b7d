"""The instances at this datacenter that a tunnel may be joined to."""

import asyncio
import hmac

from dasdec.node import limits


class ReadyInstances:
    def __init__(self) -> None:
        self._by_run: dict[str, tuple[str, str]] = {}  # each one's key and address

    def add(self, run: str, key: str, address: str) -> None:
        self._by_run[run] = key, address

    def remove(self, run: str) -> None:
        self._by_run.pop(run, None)

    def remove_soon(self, run: str) -> None:
        """Requests that are on their way to an instance that has been replaced can still reach it."""
        if run in self._by_run:
            asyncio.get_running_loop().call_later(limits.LATE_TUNNEL_S, self.remove, run)

    def address_of(self, run: str, key: str) -> str:
        """Empty unless that instance is ready and the key is its own."""
        own_key, address = self._by_run.get(run, ("", ""))
        return address if hmac.compare_digest(own_key.encode(), key.encode()) else ""
