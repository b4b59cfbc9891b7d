import asyncio
import logging
import subprocess
import sys
from contextlib import suppress

import pytest
from tests.node.tree import Tree


@pytest.fixture
async def plant(tmp_path, caplog):
    """Makes trees that have not started. Afterwards, neither asyncio nor gRPC may have logged an error."""
    trees = []

    def make(*args, **options):
        trees.append(Tree(tmp_path / f"tree-{len(trees)}", *args, **options))
        return trees[-1]

    yield make
    for tree in trees:
        await tree.close()
    records = [*caplog.get_records("call"), *caplog.records]
    assert [r.getMessage() for r in records if r.levelno >= logging.ERROR and r.name != "dasdec.node"] == []


@pytest.fixture
async def launch():
    """Starts `python -m dasdec.node` with some flags, and kills it afterwards."""
    processes = []

    async def start(*flags):
        command = (sys.executable, "-m", "dasdec.node", *flags)
        processes.append(process := await asyncio.create_subprocess_exec(*command, stderr=subprocess.PIPE))
        return process

    yield start
    for process in processes:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


@pytest.fixture
async def tree(plant):
    tree = plant()
    await tree.start()
    await tree.settled()
    return tree
