"""A tree with a stateful class, and an administrator's client for it."""

import asyncio
import io
import sys
import tarfile
from contextlib import AsyncExitStack

import pytest
from tests.node.tree import PATIENCE_S, SPEC

from dasdec.client import CallError, Client, State
from dasdec.doctor.faults import Check
from dasdec.doctor.report import DoctorReport
from dasdec.node.state import archivist
from dasdec.v1.doctor_pb2 import ExamineRequest
from dasdec.v1.doctor_pb2_grpc import DoctorServiceStub

SERVER = [sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", "$(DASDEC_STATE_DIR)", "$(DASDEC_PORT)"]
SIZE = 8 * 2**20


def stateful(name="notes", state=None, **fields):
    workload = {"command": SERVER, "state": {"size": SIZE} | (state or {})}
    return {"name": name, "cpu": [1], "cost": [1], "workload": workload, **fields}


def spec_of(*classes, **protocol):
    return SPEC | {"serviceClasses": list(classes or [stateful()]), "protocol": protocol}


def tar_of(**files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as tar:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return io.BytesIO(file.getvalue())


def files_in(file):
    with tarfile.open(fileobj=file) as tar:
        return {member.name: tar.extractfile(member).read() for member in tar}


async def exported(client, service, **which):
    await client.export_folder(service, file := io.BytesIO(), **which)
    return files_in(io.BytesIO(file.getvalue()))


async def refusal(call):
    with pytest.raises(CallError) as raised:
        await call
    return f"{raised.value.code.name}: {raised.value}"


async def findings(tree):
    """The doctor's, about folders: each reason and its message."""
    reports = [
        DoctorReport.decode(part) async for part in DoctorServiceStub(tree.channel("cloud")).Examine(ExamineRequest())
    ]
    return {each.reason: each.message for report in reports for each in report.findings if each.check == Check.FOLDERS}


def stored(tree):
    return sorted((tree.directory / "cloud/archive").glob("*/*"))


async def until(ask, condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition(answer := await ask()):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    return answer


async def serving(tree, client, service="ann", after=None):
    """Places it at e1, and gives its folder there once an instance is ready whose data is not `after`."""
    await client.place(service, poa="e1", service_class="notes")
    placement = await until(lambda: client.get(service), lambda it: it.state is State.READY and it.data != after)
    lineage = max(replica.lineage for replica in tree["e1"].driver.core.custody.replicas if replica.row.run)
    return placement, tree["e1"].shelf().path_of(lineage)


def reading(server, name):
    return next(value for read in server.metrics.readers for metric, _, value in read() if metric == name)


@pytest.fixture
async def grow(plant, monkeypatch):
    """Starts a tree, and gives it with a client of its root and one of a PoA."""
    monkeypatch.setattr(archivist, "TEND_S", 0.05)
    monkeypatch.setattr(archivist, "RETRY_S", 0.05)
    async with AsyncExitStack() as stack:

        async def start(spec=None, **options):
            tree = plant(spec or spec_of(), run_workloads="process", **options)
            await tree.start()
            await tree.settled()
            clients = [Client(tree.addresses[name], timeout_s=PATIENCE_S) for name in ("cloud", "w1")]
            return tree, *[await stack.enter_async_context(client) for client in clients]

        yield start
