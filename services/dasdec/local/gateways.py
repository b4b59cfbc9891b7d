"""Runs an HAProxy for each PoA of a local cluster, and starts it again if it dies."""

import asyncio
import logging
import shutil
import tempfile
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.node.gateway import GatewayPlace
from dasdec.node.gateway.runtime import Runtime
from dasdec.node.gateway.setup import CONFIG_FILE, MAP_FILE, VOUCH_KEY

MAX_GATEWAYS = 256
_START_TIMEOUT_S = 60.0
_RESTART_DELAY_S = 0.1
_REFUSED_TO_RUN = range(1, 128)  # exit statuses; any other is from a signal
_LOG_FILE = "haproxy.log"
_SYSTEM_FOLDERS = "/usr/sbin:/usr/local/sbin"  # where packages put it, off an ordinary user's PATH

# HAProxy takes the shell's place. A watcher ends it when our pipe closes, as it does however the cluster ends.
_WATCHED = 'exec 3<&0; (read -r _ <&3; kill 0) 2>/dev/null & exec "$@" 3<&-'

log = logging.getLogger(__name__)


class Gateways:
    """With no PoAs it does nothing, and needs nothing."""

    def __init__(self, on_problem: Callable[[InputError], None]) -> None:
        self.places: dict[str, GatewayPlace] = {}
        self._program = ""
        self._on_problem = on_problem
        self._supervisors: dict[str, asyncio.Task[None]] = {}

    def check(self, poas: Collection[str]) -> None:
        """Raises InputError if it could not run gateways for those."""
        if len(poas) > MAX_GATEWAYS:
            raise InputError(f"a local cluster runs {MAX_GATEWAYS} gateways at most, and this has {len(poas):,} PoAs")
        if poas:
            self._program = find_haproxy()

    def prepare(self, addresses: Mapping[str, str], resources: ExitStack) -> None:
        if addresses:
            # Not the data folder, whose path may be too long for a socket.
            root = Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="dasdec-", dir="/tmp")))
            for index, (poa, listen) in enumerate(addresses.items()):
                self.places[poa] = GatewayPlace(listen, root / str(index))

    async def start(self, poas: Collection[str]) -> None:
        """Call it once the PoAs have written their configurations. It returns when each has found its HAProxy."""
        new = {poa: asyncio.create_task(self._supervise(poa)) for poa in poas if poa not in self._supervisors}
        self._supervisors |= new
        for poa, supervisor in new.items():
            deadline = time.monotonic() + _START_TIMEOUT_S
            while not await _is_routing(self.places[poa].folder):
                if supervisor.done() or time.monotonic() > deadline:
                    raise self._failure(poa)
                await asyncio.sleep(0.02)

    async def stop(self, but: Collection[str] = ()) -> None:
        stopping = [self._supervisors.pop(poa) for poa in list(self._supervisors) if poa not in but]
        for supervisor in stopping:
            supervisor.cancel()
        await asyncio.gather(*stopping, return_exceptions=True)

    async def _supervise(self, poa: str) -> None:
        while (status := await self._run(self.places[poa].folder)) not in _REFUSED_TO_RUN:
            log.warning("the HAProxy of %s ended with status %d, and is being started again", poa, status)
            await asyncio.sleep(_RESTART_DELAY_S)
        self._on_problem(self._failure(poa))

    async def _run(self, folder: Path) -> int:
        (folder / _LOG_FILE).touch(0o600)
        with (folder / _LOG_FILE).open("wb") as output:
            process = await asyncio.create_subprocess_exec(
                *("sh", "-c", _WATCHED, "sh", self._program, "-db", "-f", str(folder / CONFIG_FILE)),
                stdin=asyncio.subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            return await process.wait()
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            if process.stdin:
                process.stdin.close()
            await process.wait()

    def _failure(self, poa: str) -> InputError:
        lines = (self.places[poa].folder / _LOG_FILE).read_text(errors="replace").splitlines()
        said = next((line for line in lines if "ALERT" in line), lines[-1] if lines else "it did not answer")
        return InputError(f"the HAProxy of {poa} did not start (it must be 2.6 or later, with Lua): {said}")


async def _is_routing(folder: Path) -> bool:
    with suppress(OSError):
        return VOUCH_KEY in await Runtime(folder).entries(folder / MAP_FILE)
    return False


def find_haproxy() -> str:
    if program := shutil.which("haproxy") or shutil.which("haproxy", path=_SYSTEM_FOLDERS):
        return program
    raise InputError(
        "the topology has a gateway, which needs HAProxy 2.6 or later with Lua, and haproxy is not installed; "
        "on Debian or Ubuntu: apt install haproxy"
    )
