"""The `dasdec` command. Only the module of the command that runs is imported, so that it starts quickly."""

import atexit
import gc
import io
import signal
import sys
from typing import NoReturn

from dasdec.model.errors import InputError

EXIT_NO = 1  # the command worked, and the answer is no: no host, a stuck drain, a breach
EXIT_BAD_INPUT = 2
EXIT_UNAVAILABLE = 3
EXIT_INTERRUPTED = 130

# The name, then "module:attribute" in this package (a function, or a Typer of subcommands), and a summary.
COMMANDS = {
    "demo": ("demo:demo", "Run a city's traffic through a local cluster."),
    "up": ("up:up", "Start a topology's datacenters on this machine."),
    "node": ("node:app", "Run one datacenter."),
    "place": ("services:place", "Attach a user to a PoA, and place its service."),
    "move": ("services:move", "Hand a user over to another PoA."),
    "get": ("services:get", "Show where a service is."),
    "explain": ("explain:explain", "Say where a service was, and why it moved."),
    "release": ("services:release", "Detach a user, and free its service."),
    "renew": ("services:renew", "Extend a user's lease."),
    "list": ("listing:list_placements", "List the users and their hosts."),
    "watch": ("listing:watch", "Follow placements as they change."),
    "status": ("datacenters:status", "Show the tree and its load."),
    "doctor": ("doctor:doctor", "Find what is wrong with a tree, and say what to do."),
    "trace": ("trace:trace", "Follow the messages between datacenters."),
    "drain": ("datacenters:drain", "Move every service off a datacenter."),
    "discard": ("discard:discard", "Let go of stored users that the topology has no place for."),
    "state": ("state:app", "List, export, import and delete services' folders."),
    "replay": ("replay:replay", "Send a trace to a live cluster, and check the result."),
    "simulate": ("simulate:simulate", "Run an algorithm over a trace in virtual time."),
    "size": ("evaluate:size", "Find the least capacity at which nothing is rejected."),
    "compare": ("evaluate:compare", "Compare the algorithms on your own city."),
    "reproduce": ("evaluate:reproduce", "Repeat the paper's evaluation."),
    "import": ("importing:app", "Make a topology and a trace from other tools' files."),
    "generate": ("importing:generate", "Make a city of any size."),
    "faults": ("faults:faults", "Test the protocol against random faults."),
    "trust": ("trust:app", "Issue certificates, and enrol or revoke other sites."),
    "operator": ("operator:app", "Run topologies on Kubernetes."),
}


def main() -> None:
    atexit.register(gc.freeze)  # or Python scans every module for garbage as it exits, which is a third of a short run
    # While modules load, and again while Python exits, Ctrl-C has nothing to undo and would print a traceback.
    usual = signal.getsignal(signal.SIGINT)
    abrupt = signal.SIG_DFL if usual is signal.default_int_handler else usual
    signal.signal(signal.SIGINT, abrupt)
    from dasdec.cli.parser import build

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may hold more than the terminal's encoding does
    try:
        app = build(COMMANDS, sys.argv[1] if len(sys.argv) > 1 else "")
        signal.signal(signal.SIGINT, usual)
        app(prog_name="dasdec")
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
    except InputError as error:
        fail(str(error), EXIT_BAD_INPUT)
    except OSError as error:  # such as a full disk under standard output, or too many open files
        fail(str(error), EXIT_UNAVAILABLE)
    finally:
        atexit.register(signal.signal, signal.SIGINT, abrupt)


def warn(message: str) -> None:
    print(f"dasdec: {message}", file=sys.stderr)


def fail(message: str, exit_code: int) -> NoReturn:
    warn(message)
    sys.exit(exit_code)
