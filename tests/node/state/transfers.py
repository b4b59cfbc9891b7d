"""A tree whose instances are real processes. As a rule they only listen, and a test writes their folders for them."""

import sys

from tests.node.calls import place
from tests.node.tree import eventually, roomy

from dasdec.folders.manifest import Manifest
from dasdec.v1 import placement_pb2 as pb

LISTEN = "import os, socket, time; server = socket.create_server(('127.0.0.1', int(os.environ['DASDEC_PORT'])))\n"


async def grow(plant, program="time.sleep(900)", tls_dir=None, protocol=None, workload=None, **state):
    command = [sys.executable, "-S", "-c", LISTEN + program]
    workload = {"command": command, "state": {"checkpoint": "1h"} | state} | (workload or {})
    classes = [
        {"name": "low", "cpu": [1], "cost": [9], "workload": workload},
        {"name": "top", "cpu": [1, 1, 1], "cost": [9, 5, 1], "workload": workload},
    ]
    timers = {"handoverTimeout": "300ms"} | (protocol or {})
    spec = roomy(4) | {"serviceClasses": classes, "protocol": timers}
    tree = plant(spec, tls_dir=tls_dir, run_workloads="process")
    await tree.start()
    await tree.settled()
    return tree


def core(tree, name):
    return tree[name].driver.core


def replica(tree, host, service="u"):
    return next((each for each in core(tree, host).custody.replicas if each.row.folder.service == service), None)


def folder(tree, host, service="u"):
    return tree[host].shelf().path_of(replica(tree, host, service).lineage)


async def ready(tree, poa, service="u"):
    """Returns its folder."""

    def host():
        status = core(tree, poa).status(service)
        held = status and status.state == "ready" and replica(tree, status.host, service)
        return held and held.row.run and status.host

    return folder(tree, await eventually(host), service)


async def begin(tree, poa="e1", service="u", service_class="low"):
    await tree.placement(poa).Place(place(service, poa, service_class))
    path = await ready(tree, poa, service)
    await eventually(lambda: any((each := replica(tree, host, service)) and each.archived for host in tree.servers))
    return path


async def move(tree, poa, service="u"):
    await tree.placement(poa).Move(pb.MoveRequest(service=service, poa=poa))


def reading(tree, host, name, **labels):
    (value,) = (value for each, own, value in tree[host].folders.readings() if (each, own) == (name, labels))
    return value


def moved_bytes(tree, host, purpose, direction):
    return reading(tree, host, "folder_transfer_bytes", purpose=purpose, direction=direction)


def outcomes(tree, host, purpose, outcome):
    return reading(tree, host, "folder_transfers", purpose=purpose, outcome=outcome)


def freezes(tree, host):
    return sum(reading(tree, host, "checkpoint_freeze_seconds").counts)


def archived(tree, lineage):
    """The archive's files, by name."""
    archive = tree["cloud"].archivist.get().archive
    manifest = Manifest.from_bytes(archive.head(lineage)[1])
    blocks = archive.get_blocks(lineage, manifest.hashes())
    files = {entry.path.decode(): bytearray(entry.size) for entry in manifest}
    for entry in manifest:
        for number, name in entry.blocks():
            start = number * 65536
            files[entry.path.decode()][start : start + len(blocks[name])] = blocks[name]
    return files
