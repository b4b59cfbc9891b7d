"""One datacenter as a process: its flags, its signals and its exit."""

import argparse
import asyncio
import os
import signal
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import quote

import uvloop

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.text import read_text
from dasdec.node.collector import calm_collector
from dasdec.node.following import FileFollower
from dasdec.node.gateway import GatewayPlace
from dasdec.node.telemetry.logs import Log, log_to_stderr

_MAX_CONFIG_BYTES = 64 * 2**20


def _parser() -> argparse.ArgumentParser:
    """argparse, because typer would add to the memory of every datacenter."""
    parser = argparse.ArgumentParser(
        "dasdec node",
        description="Run one datacenter until SIGTERM. It follows its file as that changes.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    source("--config", type=Path, metavar="FILE", help="This datacenter's configuration, as the operator writes it.")
    source("--topology", type=Path, metavar="FILE", help="An EdgeTopology, with --name.")
    add("--name", help="Which of the topology's datacenters this is.")
    add("--peer", action="append", default=[], metavar="NAME=HOST:PORT", help="The parent's address.")
    add("--listen", default="127.0.0.1:7700", metavar="HOST:PORT", help="For gRPC. Default: %(default)s.")
    add("--metrics-listen", metavar="HOST:PORT", help="For Prometheus.")
    add("--health-listen", metavar="HOST:PORT", help="For gRPC health checks alone, never with TLS.")
    state = parser.add_mutually_exclusive_group().add_argument
    state("--data-dir", type=Path, metavar="DIR", help="For its state. Default: a folder in this user's state folder.")
    state("--in-memory", action="store_true", help="Store nothing, so that a restart loses its users.")
    add("--shared-data-dir", action="store_true", help="If another's store is in --data-dir, keep this one beside it.")
    add("--folders-dir", type=Path, metavar="DIR", help="For its services' folders. Default: folders in --data-dir.")
    add("--archive-dir", type=Path, metavar="DIR", help="At the root: for checkpoints. Default: archive in --data-dir.")
    add("--no-fsync", action="store_true", help="Commit faster, surviving a crash of the process but not a power cut.")
    add("--tls-dir", type=Path, metavar="DIR", help="Require mutual TLS, with ca.crt, tls.crt and tls.key from here.")
    add("--allow-plaintext", action="store_true", help="Without TLS, listen and dial beyond loopback all the same.")
    add("--plaintext-port-forward", action="store_true", help="Let root on loopback administer with no certificate.")
    add("--run-workloads", choices=("process", "kubernetes"), help="How to run the classes' workloads.")
    add("--gateway-dir", type=Path, metavar="DIR", help="At a PoA with a gateway: where to write DIR/haproxy.cfg.")
    add("--gateway-listen", default="127.0.0.1:8080", metavar="HOST:PORT", help="For HAProxy. Default: %(default)s.")
    add("--log-level", choices=("debug", "info", "warning", "error"), default="info", help="Default: %(default)s.")
    return parser


def main(arguments: Sequence[str]) -> None:
    flags = _parser().parse_args(arguments)
    log_to_stderr(flags.log_level)
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")  # its own lines are not JSON; it reads this when first imported
    try:
        uvloop.run(_serve(flags))
    except InputError as error:
        print(f"dasdec: {error}", file=sys.stderr)
        sys.exit(2)


def _configure(flags: argparse.Namespace, *, again: bool = False) -> NodeConfig:
    from dasdec.node.rpc.transport import split_address

    if flags.config:
        if flags.name or flags.peer:
            raise InputError("--name and --peer go with --topology, not with --config")
        config = NodeConfig.from_json(read_text(flags.config, _MAX_CONFIG_BYTES))
    else:
        config = _from_topology(flags.topology, flags.name, flags.peer, again)
    local = config.local
    if local.parent and local.parent not in config.addresses:
        hint = "" if flags.config else f": give --peer {local.parent}=HOST:PORT"
        if config.is_foreign(local.parent):
            hint += f"{', or' if hint else ':'} give {local.parent} an address in the topology"
        raise InputError(f"{local.name} needs the address of its neighbour {local.parent}{hint}")
    for neighbour in filter(None, (local.parent, *local.children)):
        if neighbour in config.addresses:
            split_address(config.addresses[neighbour])
    if config.gateway and not flags.gateway_dir:
        raise InputError(f"{local.name} has a gateway: give --gateway-dir DIR, and run haproxy -f DIR/haproxy.cfg")
    return config


def _from_topology(path: Path, name: str | None, peers: list[str], again: bool) -> NodeConfig:
    """When the file is read `again`, a --peer may name a datacenter that has been removed."""
    from dasdec.model.topology import Topology

    topology = Topology.load(path)
    if topology.spec.trust:  # or a site that is revoked there would stay linked
        raise InputError(f"{path}: only the operator reads spec.trust; remove it, and use `dasdec trust` instead")
    if again and name not in topology.level:
        raise InputError(f"{path} no longer has {name}; stop it when its users have gone")
    if name is None or name not in topology.level:
        example = next(each for each in topology.level if topology.spec.site in (None, topology.site_of(each)))
        raise InputError(f"--name must be one of the datacenters in {path}, such as {example}")
    if topology.spec.site not in (None, topology.site_of(name)):
        raise InputError(
            f"{path} is the document of the site {topology.spec.site}, and {name} is at {topology.site_of(name)}"
        )
    addresses = {}
    for peer in peers:
        neighbour, equals, addresses[neighbour] = peer.partition("=")
        if not equals or not (again or neighbour in topology.level):
            raise InputError(f"--peer {peer} is not NAME=HOST:PORT for a datacenter in {path}")
    local, cpu_unit, gateway = topology.local_config(name), topology.spec.cpu_unit, topology.gateway(name)
    config = topology.with_sites(NodeConfig(topology.name, topology.name, local, {}, cpu_unit, gateway=gateway))
    return replace(config, addresses={**config.addresses, **addresses}, archive=topology.archive(name))


def _data_dir(config: NodeConfig, flags: argparse.Namespace) -> Path | None:
    from dasdec.node.storage.reading import Owner, directory_within

    given: Path | None = flags.data_dir
    if given is None:
        if flags.shared_data_dir:
            raise InputError("--shared-data-dir goes with --data-dir")
        return None if flags.in_memory else _default_data_dir(config)
    if not flags.shared_data_dir:
        return given
    own = directory_within(given, Owner(config.topology, config.identity, config.local.name))
    if own != given and not own.exists():
        Log(config.local.name).warning("starting empty beside another's store", untouched=given, data_dir=own)
    return own


def _default_data_dir(config: NodeConfig) -> Path:
    from platformdirs import user_state_path

    try:
        return user_state_path("dasdec") / quote(config.identity, safe="") / config.local.name
    except RuntimeError:
        raise InputError("this user has no home folder to keep state in: give --data-dir DIR, or --in-memory") from None


async def _serve(flags: argparse.Namespace) -> None:
    from dasdec.node.server import DatacenterServer

    path: Path = flags.config or flags.topology
    follower = FileFollower(path, partial(_configure, flags, again=True))
    config = _configure(flags)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, follower.nudge)
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    server = DatacenterServer(
        config,
        listen=flags.listen,
        data_dir=_data_dir(config, flags),
        folders_dir=flags.folders_dir,
        archive_dir=flags.archive_dir,
        fsync=not flags.no_fsync,
        tls_dir=flags.tls_dir,
        plaintext_port_forward=flags.plaintext_port_forward,
        allow_plaintext=flags.allow_plaintext,
        metrics_listen=flags.metrics_listen,
        health_listen=flags.health_listen,
        run_workloads=flags.run_workloads,
        gateway=GatewayPlace(flags.gateway_listen, flags.gateway_dir) if flags.gateway_dir else None,
    )
    await server.start()
    calm_collector()
    async with follower.following(server.reconfigure, server.refuse):
        await stopping.wait()
    await server.stop()
    Log(config.local.name).info("stopped")
