"""Which pods may still write to a folder.

The kubelet's word that a pod's containers have ended is the proof that they have. A pod that is deleted by force goes
without it, and runs until its kubelet has noticed and its grace has passed. So it counts until then, and for as long
after that as its freezer answers.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dasdec.model.pod_names import FREEZER_PORT
from dasdec.workloads import freezing
from dasdec.workloads.kubernetes_api import Pod
from dasdec.workloads.pod_folders import folder_of, freezer_digest
from dasdec.workloads.pod_status import has_stopped

KUBELET_S = 5.0  # for it to hear of a deletion, and to kill what has outlasted the grace
ASK_AGAIN_S = 1.0

_DEFAULT_GRACE_S = 30


class PodWriters:
    def __init__(self, on_released: Callable[[Path], None]) -> None:
        self._on_released = on_released
        self._folders: dict[str, Path] = {}  # by a pod's uid, or by its name until the watch has shown it
        self._news = asyncio.Event()
        self._waits: set[asyncio.Task[None]] = set()

    def has_writer(self, folder: Path) -> bool:
        return folder in self._folders.values()

    async def released(self, folder: Path) -> None:
        while self.has_writer(folder):
            await self._news.wait()

    def expect(self, name: str, folder: Path) -> None:
        """Before the pod is asked for, since it may be made even if no answer comes."""
        self._folders[name] = folder

    def expects(self, name: str) -> bool:
        return name in self._folders

    def names_expected(self) -> list[str]:
        return [key for key in self._folders if not key.startswith("uid ")]

    def give_up(self, name: str) -> None:
        """No pod of that name has been made."""
        self._remove(name)

    def note(self, pod: Pod) -> None:
        if folder := folder_of(pod):
            if has_stopped(pod):
                self._remove(_key(pod))
            else:
                self._folders[_key(pod)] = folder
            self._remove(pod["metadata"]["name"])

    def note_gone(self, pod: Pod) -> None:
        """`pod` is the last that was seen of it."""
        self.note(pod)
        if not pod["spec"].get("nodeName"):
            self._remove(_key(pod))
        elif _key(pod) in self._folders:
            self._waits.add(task := asyncio.create_task(self._outwait(pod)))
            task.add_done_callback(self._waits.discard)

    async def stop(self) -> None:
        for task in self._waits:
            task.cancel()
        await asyncio.gather(*self._waits, return_exceptions=True)

    async def _outwait(self, pod: Pod) -> None:
        await asyncio.sleep(pod["spec"].get("terminationGracePeriodSeconds", _DEFAULT_GRACE_S) + KUBELET_S)
        with suppress(OSError):
            while ip := pod.get("status", {}).get("podIP"):
                _, writer = await freezing.connect(ip, FREEZER_PORT, freezer_digest(pod))
                writer.close()
                await asyncio.sleep(ASK_AGAIN_S)
        self._remove(_key(pod))

    def _remove(self, key: str) -> None:
        if (folder := self._folders.pop(key, None)) and not self.has_writer(folder):
            self._news.set()
            self._news.clear()
            self._on_released(folder)


def _key(pod: Pod) -> str:
    return f"uid {pod['metadata']['uid']}"
