"""`dasdec up`: a topology's datacenters on this machine."""

import asyncio
import hashlib
import logging
import shlex
from contextlib import AsyncExitStack, suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from platformdirs import user_state_path

from dasdec.cli.calling import DEFAULT_PORT, DEFAULT_TARGET, run
from dasdec.cli.documents import load_whole
from dasdec.cli.options import Force, Json
from dasdec.cli.printing import print_json, print_table
from dasdec.cli.progress import progress
from dasdec.client import CallError
from dasdec.local import LocalCluster
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.model.wording import counted
from dasdec.node.following import FileFollower

_MOST_ROWS = 40

log = logging.getLogger(__name__)


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def up(
    topology: Annotated[Path, typer.Argument(metavar="TOPOLOGY", help="An EdgeTopology, in YAML.", show_default=False)],
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="The root's port; the others follow it. 0 is any.")
    ] = DEFAULT_PORT,
    data_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep state here. Without it, a run starts empty unless a class has `state`."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many processes. By default, up to one a core.")
    ] = None,
    tls: Annotated[bool, typer.Option("--tls", help="Use mutual TLS, with certificates made for this run.")] = False,
    log_level: Annotated[LogLevel, typer.Option(help="For the datacenters' log, on standard error.")] = LogLevel.ERROR,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Start a topology's datacenters on loopback, each on its own port, and follow the file until interrupted."""
    logging.basicConfig(format="dasdec: %(message)s")

    def load() -> Topology:
        return load_whole(topology, "a local cluster")

    follower = FileFollower(topology, load)
    first = load()
    if data_dir is None and _has_state(first):
        data_dir = _default_data_dir(topology, first)
        log.warning("users and their folders are kept in %s; remove that to start afresh", data_dir)
    cluster = LocalCluster(
        first,
        port=port,
        data_dir=data_dir,
        workers=workers,
        tls=tls,
        force=force,
        fsync=data_dir is not None,
        log_level=log_level.value,
    )

    async def serve() -> None:
        async with AsyncExitStack() as running:
            with progress(f"starting {len(cluster.topology.level):,} datacenters"):
                await running.enter_async_context(cluster)
            _announce(cluster, as_json)
            changes = _Changes(cluster, as_json, is_temporary=not data_dir)
            with suppress(asyncio.CancelledError):  # being interrupted is how it is meant to end
                if data_dir:
                    await _warn_of_unserved(cluster)
                async with follower.following(changes.take, changes.refuse):
                    await cluster.failure()

    run(serve())


class _Changes:
    def __init__(self, cluster: LocalCluster, as_json: bool, *, is_temporary: bool) -> None:
        self._cluster = cluster
        self._is_temporary = is_temporary
        self._as_json = as_json
        self._announced = cluster.topology
        self._complaint = ""

    async def take(self, topology: Topology) -> None:
        cluster, old = self._cluster, self._announced
        if topology.spec == old.spec and topology.name == old.name and not self._complaint:
            return
        try:
            await cluster.reshape(topology)
        except InputError as error:
            self.refuse(str(error))
            raise
        self._announced, self._complaint = topology, ""
        if self._is_temporary and _has_state(topology) and not _has_state(old):
            log.warning("users' folders will not outlast this run, which began with no state; restart to keep them")
        if self._as_json:
            _announce(cluster, as_json=True)
            return
        news = [f"{name} has stopped" for name in old.level if name not in topology.level]
        news += [f"{name} is up at {address}" for name, address in cluster.addresses.items() if name not in old.level]
        more = [f"... and {len(news) - _MOST_ROWS:,} more"] if len(news) > _MOST_ROWS else []
        print(f"{topology.name} has taken the change.", *news[:_MOST_ROWS], *more, sep="\n  ", flush=True)

    def refuse(self, reason: str) -> None:
        if reason != self._complaint:
            self._complaint = reason
            log.warning("the change is not taken, and the cluster runs on: %s", reason)


def _has_state(topology: Topology) -> bool:
    return any(service_class.state for service_class in topology.classes.values())


def _default_data_dir(file: Path, topology: Topology) -> Path:
    """One for each file, since many topologies have the default name. No topology's own name has a dot."""
    digest = hashlib.sha256(bytes(file.resolve())).hexdigest()[:8]
    try:
        return user_state_path("dasdec") / f"{topology.name}.{digest}"
    except RuntimeError:
        raise InputError("this user has no home folder to keep users' folders in: give --data-dir DIR") from None


async def _warn_of_unserved(cluster: LocalCluster) -> None:
    for folder, count in cluster.unused_stores().items():
        advice = f"put it back to serve them, or delete {folder} to let them go"
        log.warning("the topology lacks %s, whose store holds %s; %s", folder.name, counted(count, "user"), advice)
    with suppress(CallError):
        async with cluster.client() as client:
            lacks = {lack for each in (await client.datacenters()).items for lack in each.topology_lacks}
        if lacks:
            log.warning(
                "stored users are kept aside, for the topology lacks %s; see dasdec status", ", ".join(sorted(lacks))
            )


def _announce(cluster: LocalCluster, as_json: bool) -> None:
    metrics = cluster.metrics_addresses
    rows = [
        {"name": name, "address": address, "metrics": metrics[name], "pid": cluster.pid(name)}
        for name, address in cluster.addresses.items()
    ]
    for row in rows:
        if gateway := cluster.gateways.get(str(row["name"])):
            row["gateway"] = gateway
    if as_json:
        print_json({"target": cluster.target, "tls_dir": cluster.tls_dir and str(cluster.tls_dir), "datacenters": rows})
        return
    columns = {"name": "DATACENTER", "address": "GRPC", "metrics": "METRICS", "pid": "PID"}
    columns |= {"gateway": "GATEWAY"} if cluster.gateways else {}
    print_table(tuple(columns.values()), ([row.get(key, "-") for key in columns] for row in rows[:_MOST_ROWS]))
    if len(rows) > _MOST_ROWS:
        print(f"... and {len(rows) - _MOST_ROWS:,} more, which --json lists")
    print(f"\n{cluster.topology.name} is up at {cluster.target}. Ctrl-C stops it. In another terminal, try:")
    if cluster.target != DEFAULT_TARGET:
        print(f"  export DASDEC_TARGET={cluster.target}")
    if cluster.tls_dir:
        print(f"  export DASDEC_TLS_DIR={shlex.quote(str(cluster.tls_dir.absolute()))}")
    print(f"  {_first_call(cluster)}")
    print("  dasdec status", flush=True)


def _first_call(cluster: LocalCluster) -> str:
    topology = cluster.topology
    if topology.spec.gateway is None:
        return f"dasdec place alice --poa {topology.poas[0]} --class {next(iter(topology.classes))}"
    who = "'Dasdec-Service: alice'" if topology.spec.gateway.auth == "none" else '"Authorization: Bearer $TOKEN"'
    service_class = next(name for name, entry in topology.classes.items() if entry.workload)
    return f"curl -H {who} -H 'Dasdec-Class: {service_class}' {next(iter(cluster.gateways.values()))}"
