"""The pause while a folder changes hands, a checkpoint's freeze, and what a large transfer costs its datacenters."""

import asyncio
import filecmp
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median

from scripts.bench.keeper import CHANGED_FILES, CHANGED_ROWS, ROW_BYTES, Data
from scripts.bench.session import Figures, Session, SkippedError, show
from scripts.bench.state_rig import REQUEST_GAP_S, Rig, running, until

from dasdec.local.gateways import find_haproxy
from dasdec.model.errors import InputError
from dasdec.replay.report import percentile

ROWS_A_MB = 10**6 // ROW_BYTES
FILES = 10_000
STAY_S = 0.3  # between two crossings
WARM_STAY_S = 1.2  # so that each host has a warm instance again when its turn comes
CHECKPOINTS_A_REPEAT = 3
BESIDE_S = 6

# Left to itself, rsync sends whole files within a machine, and misses a change in the same second as the last.
_RSYNC = ("rsync", "--archive", "--delete", "--fsync", "--no-whole-file", "--modify-window=-1")


def measure(session: Session) -> None:
    try:
        find_haproxy()
    except InputError as error:
        raise SkippedError(error) from None
    if sys.platform != "linux" or not shutil.which("rsync"):
        raise SkippedError("it needs Linux, and rsync 3.2.4 or later")
    asyncio.run(_databases(session))
    asyncio.run(_small_files(session))
    asyncio.run(_warm(session))
    asyncio.run(_checkpoints(session))


async def _databases(session: Session) -> None:
    async with running(session.folder, {"size": "2Gi"}) as rig:
        await rig.post(f"/fill/{100 * ROWS_A_MB}/0")
        await rig.cross()
        with _mirrored(session, 100 * ROWS_A_MB) as mirror:
            for change in ("adjacent", "scattered"):
                what = f"100 MB database, 1 MB of {change} rows changes"
                net_ms = await _compare(what, rig, mirror, change, session.repeats, at_most=0.5)
                in_place_ms = median(mirror.time_ms(change, "--inplace") for _ in range(session.repeats))
                show(f"  against rsync --inplace, which takes {in_place_ms:.0f} ms", net_ms / in_place_ms, "x")
        await _archived(rig, 100)
        small_mb = rig.peak_mb()

    async with running(session.folder, {"size": "2Gi"}) as rig:
        await rig.post("/write")
        usual = sorted(await rig.decisions_ms(asyncio.sleep(2)))
        await rig.post(f"/fill/{1000 * ROWS_A_MB}/0")
        await until(lambda: _has_uploaded(rig, 1))
        beside = {"checkpoint": await _beside(rig, _archived(rig, 1000))}
        beside["move"] = await _beside(rig, rig.cross(gap_s=0.25))
        with _mirrored(session, 1000 * ROWS_A_MB) as mirror:
            await _compare("1 GB database, 1 MB of adjacent rows changes", rig, mirror, "adjacent", turns=1)
        large_mb = rig.peak_mb()

    show("peak memory of a datacenter, with the 100 MB folder", small_mb, "MB")
    show("  with the 1 GB folder", large_mb, "MB")
    show("  its growth, as a share of the folder's", 100 * (large_mb - small_mb) / 900, "%")
    show("a decision, median", median(usual), "ms")
    for transfer, times in beside.items():
        show(f"  beside the first {transfer} of 1 GB, against that", median(times) / median(usual), "x", at_most=2)
        show("    and the 99th percentiles", percentile(times, 99) / percentile(usual, 99), "x")


async def _beside(rig: Rig, transfer: Awaitable[object]) -> list[float]:
    """Decisions slow a transfer, so they stop after a while, and it goes on alone."""
    work = asyncio.ensure_future(transfer)
    times = await rig.decisions_ms(asyncio.wait([work], timeout=BESIDE_S))
    await work
    return sorted(times)


async def _has_uploaded(rig: Rig, mb: int) -> bool:
    return await rig.metric("folder_transfer_bytes_total", "upload", "sent") >= mb * 10**6


async def _archived(rig: Rig, mb: int) -> None:
    await until(lambda: _has_uploaded(rig, mb))


async def _small_files(session: Session) -> None:
    async with running(session.folder, {}) as rig:
        await rig.post(f"/fill/0/{FILES}")
        await rig.cross()
        with _mirrored(session, 0, FILES) as mirror:
            await _compare(f"{FILES:,} files of 1 kB, {CHANGED_FILES} change", rig, mirror, "files", session.repeats)


async def _warm(session: Session) -> None:
    async with running(session.folder, None, warm=True) as counter, running(session.folder, {}, warm=True) as rig:
        await counter.post("/")
        await rig.post(f"/fill/{CHANGED_ROWS}/0")
        handovers, crossings = [], []
        for _ in range(2 * session.repeats + 1):
            await asyncio.sleep(WARM_STAY_S / 2)
            handovers.append(await counter.cross("/"))
            await asyncio.sleep(WARM_STAY_S / 2)
            crossings.append(await rig.cross())
    if not all(each["warm"] and not each["changes"] for each in crossings):
        raise RuntimeError("an instance started cold, or lacks a write")
    pause_ms, floor_ms = median(each["pause_ms"] for each in crossings), median(each["moved_ms"] for each in handovers)
    show("a warm instance and a 1 MB database: the whole pause", pause_ms, "ms")
    show(f"  against the counter's warm handover, which takes {floor_ms:.0f} ms", pause_ms / floor_ms, "x", at_most=2)


async def _checkpoints(session: Session) -> None:
    async with running(session.folder, {"checkpoint": "500ms"}) as rig:
        await rig.post(f"/fill/{100 * ROWS_A_MB}/0")
        await _archived(rig, 100)
        for _ in range(100):  # until the log has first spilled
            await rig.post("/rewrite")
        await rig.post("/watch")
        freezes_s: list[float] = []

        async def write() -> bool:
            freezes_s[:] = (await rig.post("/rewrite"))["freezes_s"]
            return len(freezes_s) >= CHECKPOINTS_A_REPEAT * session.repeats

        await until(write, REQUEST_GAP_S)
        await _unchanged(rig, 1)
        sent = await rig.metric("folder_transfer_bytes_total", "sent")
        await _unchanged(rig, 3)
        sent = await rig.metric("folder_transfer_bytes_total", "sent") - sent
    with _mirrored(session, 100 * ROWS_A_MB) as mirror:
        copy_ms = median(mirror.copy_ms() for _ in range(session.repeats))
    freeze_ms = 1000 * median(freezes_s)
    show("a checkpoint of the 100 MB database, under writing: its freeze", freeze_ms, "ms")
    show("  the longest", 1000 * max(freezes_s), "ms")
    show(f"  against a copy with fsync, which takes {copy_ms:.0f} ms", freeze_ms / copy_ms, "x", at_most=0.1)
    show("three checkpoints of it, unchanged, send", sent, "B", at_most=0)


async def _unchanged(rig: Rig, checkpoints: int) -> None:
    """Waits for so many to end, whatever their outcome, and one more that may have been under way."""
    goal = await rig.metric("folder_transfers_total", "upload") + checkpoints + 1

    async def have_ended() -> bool:
        return await rig.metric("folder_transfers_total", "upload") >= goal

    await until(have_ended)


class _Mirror:
    """A folder like the service's, and a copy of it, on the same disk."""

    def __init__(self, folder: Path, rows: int, files: int) -> None:
        self._source, self._copy = folder / "source", folder / "copy"
        self._source.mkdir()
        with closing(Data(self._source)) as data:
            data.fill(rows, files)
        shutil.copytree(self._source, self._copy)
        os.sync()

    def time_ms(self, change: str, *flags: str) -> float:
        with closing(Data(self._source)) as data:
            data.change(change)
        began = time.perf_counter()
        subprocess.run([*_RSYNC, *flags, f"{self._source}/", self._copy], check=True)
        took_ms = 1000 * (time.perf_counter() - began)
        if not filecmp.cmp(self._source / "data.db", self._copy / "data.db", shallow=False):
            raise RuntimeError("rsync has missed the change")
        return took_ms

    def copy_ms(self) -> float:
        (copy := self._copy / "data.db").unlink()
        began = time.perf_counter()
        with shutil.copyfile(self._source / "data.db", copy).open("rb") as file:
            os.fsync(file)
        return 1000 * (time.perf_counter() - began)


@contextmanager
def _mirrored(session: Session, rows: int, files: int = 0) -> Iterator[_Mirror]:
    with tempfile.TemporaryDirectory(dir=session.folder) as folder:
        yield _Mirror(Path(folder), rows, files)


async def _compare(
    what: str, rig: Rig, mirror: _Mirror, change: str, turns: int, at_most: float | None = None
) -> float:
    """Crossings and rsync take turns. Returns the pause, less the application's own stop and start."""
    crossings: list[Figures] = []
    rsyncs_ms = []
    for _ in range(turns):
        await asyncio.sleep(STAY_S)
        crossings.append(await rig.cross_with(change))
        await asyncio.sleep(STAY_S)
        rsyncs_ms.append(await asyncio.to_thread(mirror.time_ms, change))
    net_ms, rsync_ms = median(each["net_ms"] for each in crossings), median(rsyncs_ms)
    show(f"{what}: the whole pause", median(each["pause_ms"] for each in crossings), "ms")
    show("  less the application's own stop and start", net_ms, "ms")
    show(f"  against rsync, which takes {rsync_ms:,.0f} ms", net_ms / rsync_ms, "x", at_most=at_most)
    return net_ms
