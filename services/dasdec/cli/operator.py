"""`dasdec operator`: what the Helm chart's pods run."""

import asyncio
import logging
import signal
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer
import yaml

from dasdec.cli import EXIT_NO, fail
from dasdec.cli.calling import DEFAULT_TARGET, DEFAULT_TIMEOUT_S, Target, TlsDir, call
from dasdec.client import Client
from dasdec.model.errors import InputError
from dasdec.operator import crd, traffic
from dasdec.operator.options import Options

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="What the Helm chart's pods run.")

Site = Annotated[str, typer.Option(metavar="NAME", help="End each made-up id in @NAME, apart from other sites'.")]


@app.command()
def run(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The options that the chart renders, in JSON.")],
    health_listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve /healthz here.")] = None,
    metrics_listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="For Prometheus.")] = None,
) -> None:
    """Keep the datacenters of a namespace's topologies running."""
    options = Options.load(config)
    if find_spec("kopf") is None:
        raise InputError("the operator needs the kubernetes extra: pip install 'dasdec[kubernetes]'")
    from dasdec.operator import watching

    _log_to_stderr()
    asyncio.run(watching.run(options, health_listen, metrics_listen))


@app.command("crd")
def print_crd() -> None:
    """Print the EdgeTopology CustomResourceDefinition."""
    print("# Generated from services/dasdec/model/spec.py by `make manifests`.")
    print(yaml.safe_dump(crd.definition(), sort_keys=False, allow_unicode=True, width=120), end="")


@app.command("test")
def try_one(
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    wait: Annotated[int, typer.Option(min=0, metavar="SECONDS", help="First wait this long for the whole tree.")] = 0,
    site: Site = "",
) -> None:
    """Place a service, move it across the tree, and release it."""

    async def test(client: Client) -> bool:
        if wait:
            await traffic.wait_until_whole(client, wait)
        return await traffic.try_one(client, traffic.user_id("helm-test", site), print)

    if not call(target, tls_dir, DEFAULT_TIMEOUT_S, test):
        fail("the service has no host", EXIT_NO)


@app.command("traffic")
def generate_traffic(
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    users: Annotated[int, typer.Option(min=1, max=10_000, help="How many users there are.")] = 16,
    stay: Annotated[float, typer.Option(min=0.01, metavar="SECONDS", help="A user's mean stay at one PoA.")] = 5.0,
    site: Site = "",
) -> None:
    """Have users arrive, roam and leave, until stopped."""

    async def main() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await traffic.TrafficGenerator(lambda: Client(target, tls_dir=tls_dir, timeout_s=5), users, stay, site).run(
            stop
        )

    _log_to_stderr()
    asyncio.run(main())


def _log_to_stderr() -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("dasdec").setLevel(logging.INFO)
