"""Runs jobs on several cores, and takes the workers down with it however it ends."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Protocol, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class ProgressCallback(Protocol):
    def __call__(self, done: int, total: int, finished: object) -> None: ...


class Workers:
    def __init__(self, pool: ProcessPoolExecutor | None, progress: ProgressCallback) -> None:
        self._pool = pool
        self._progress = progress

    def run(self, jobs: Mapping[Key, Callable[[], Value]]) -> dict[Key, Value]:
        """Jobs start, and results are listed, in the order given."""
        if self._pool is None:
            finished = ((key, job()) for key, job in jobs.items())
        else:
            with _interrupt_deferred():
                keys = {self._pool.submit(job): key for key, job in jobs.items()}
            finished = ((keys[future], future.result()) for future in as_completed(keys))
        results = {}
        for key, value in finished:
            results[key] = value
            self._progress(len(results), len(jobs), key)
        return {key: results[key] for key in jobs}


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def start_workers(count: int, progress: ProgressCallback) -> Iterator[Workers]:
    if count == 1:
        yield Workers(None, progress)
        return
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    with lifeline, held, ProcessPoolExecutor(count, context, _follow_parent, (lifeline,)) as pool:
        try:
            yield Workers(pool, progress)
        except BaseException:
            held.close()  # or else the pool would wait for every job that is queued
            raise


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """A worker that starts meanwhile inherits this, so Ctrl-C cannot reach it before it has begun to ignore that."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent(lifeline: Connection) -> None:
    def exit_when_cut() -> None:
        lifeline.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_when_cut, daemon=True).start()
