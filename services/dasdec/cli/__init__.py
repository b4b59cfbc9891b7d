"""The `dasdec` command. Only the module of the command that runs is imported, so that it starts quickly."""

import io
import sys
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from dasdec.model.errors import InputError

EXIT_NO = 1  # the command worked, and the answer is no: no host, a stuck drain, a breach
EXIT_BAD_INPUT = 2
EXIT_UNAVAILABLE = 3

# The name, then "module:attribute" in this package (a function, or a Typer of subcommands), and a summary.
COMMANDS = {
    "demo": ("demo:demo", "Run a city's traffic through a local cluster."),
    "up": ("up:up", "Start a topology's datacenters on this machine."),
    "node": ("node:app", "Run one datacenter."),
    "place": ("services:place", "Attach a user to a PoA, and place its service."),
    "move": ("services:move", "Hand a user over to another PoA."),
    "get": ("services:get", "Show where a service is."),
    "release": ("services:release", "Detach a user, and free its service."),
    "renew": ("services:renew", "Extend a user's lease."),
    "list": ("listing:list_placements", "List the users and their hosts."),
    "watch": ("listing:watch", "Follow placements as they change."),
    "status": ("datacenters:status", "Show the tree and its load."),
    "drain": ("datacenters:drain", "Move every service off a datacenter."),
    "replay": ("replay:replay", "Send a trace to a live cluster, and check the result."),
    "simulate": ("simulate:simulate", "Run an algorithm over a trace in virtual time."),
    "size": ("evaluate:size", "Find the least capacity at which nothing is rejected."),
    "compare": ("evaluate:compare", "Compare the algorithms on your own city."),
    "reproduce": ("evaluate:reproduce", "Repeat the paper's evaluation."),
    "import": ("importing:app", "Make a topology and a trace from other tools' files."),
    "generate": ("importing:generate", "Make a city of any size."),
    "faults": ("faults:faults", "Test the protocol against random faults."),
    "operator": ("operator:app", "Run topologies on Kubernetes."),
}


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may hold more than the terminal's encoding does
    try:
        _build(sys.argv[1] if len(sys.argv) > 1 else "")(prog_name="dasdec")
    except InputError as error:
        fail(str(error), EXIT_BAD_INPUT)
    except OSError as error:  # such as a full disk under standard output, or too many open files
        fail(str(error), EXIT_UNAVAILABLE)


def fail(message: str, exit_code: int) -> NoReturn:
    print(f"dasdec: {message}", file=sys.stderr)
    sys.exit(exit_code)


def _build(chosen: str) -> typer.Typer:
    # Plain help: importing rich's would double the time that it takes.
    app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name, (location, summary) in COMMANDS.items():
        command = _load(location) if name == chosen else _misplaced
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, short_help=summary)
        else:
            app.command(name, short_help=summary)(command)  # type: ignore[type-var]
    return app


def _load(location: str) -> object:
    module, attribute = location.split(":")
    return getattr(import_module(f"{__name__}.{module}"), attribute)


def _misplaced() -> None:
    raise InputError("the command's name must come first")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("dasdec"))
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Place latency-bound services across a tree of edge datacenters, with no orchestrator."""
