"""Finds that a stateful pod listens before its kubelet does, which looks only once a second. Its user is waiting."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from dasdec.workloads.kubernetes_api import Pod, join_address
from dasdec.workloads.pod_status import awaited_listener, incarnation_of, is_ready

LOOK_AGAIN_S = 0.01
LOOK_FOR_S = 30.0  # beside so long a start, a second is little
KUBELET_S = 5.0  # by then it has seen for itself


class EarlyReadiness:
    """It makes the same test as the pod's probe, once for each start of the program. After that the kubelet decides."""

    def __init__(self, on_change: Callable[[str], None]) -> None:
        self._on_change = on_change
        self._looks: dict[str, tuple[str, asyncio.Task[None]]] = {}  # by name, with the incarnation that each is for
        self._listening: set[str] = set()

    def address(self, name: str, pod: Pod) -> str:
        """Where it listens, if that is known and its status does not say so yet."""
        if name in self._looks and self._looks[name][0] != incarnation_of(pod):
            self.forget(name)
        listener = awaited_listener(pod)
        if is_ready(pod) and name in self._looks:
            self._looks[name][1].cancel()
            self._listening.discard(name)
        elif listener and name not in self._looks:
            self._looks[name] = incarnation_of(pod), asyncio.create_task(self._look(name, *listener))
        return join_address(*listener) if listener and name in self._listening else ""

    def forget(self, name: str) -> None:
        if look := self._looks.pop(name, None):
            look[1].cancel()
            self._listening.discard(name)

    async def stop(self) -> None:
        tasks = [task for _, task in self._looks.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _look(self, name: str, ip: str, port: int) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(LOOK_FOR_S):
                while not await _listens(ip, port):  # noqa: ASYNC110
                    await asyncio.sleep(LOOK_AGAIN_S)
            self._listening.add(name)
            self._on_change(name)
            await asyncio.sleep(KUBELET_S)
            self._listening.discard(name)
            self._on_change(name)


async def _listens(ip: str, port: int) -> bool:
    try:
        _, writer = await asyncio.open_connection(ip, port)
    except OSError:
        return False
    writer.close()
    return True
