"""The socket on which a process listens, and the proof that it still does.

A port is anybody's once its listener has closed. While the same process holds the same socket, it is nobody else's.
Linux shows that in one small file, which a datacenter or an HAProxy on the same machine can read before it sends.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import psutil

IP = "127.0.0.1"

_TAKE_CONNECTIONS_TO_IP = (IP, f"::ffff:{IP}", "0.0.0.0", "::")
_PROOF = re.compile(r"process (\S+) (\d{1,10}) (\d{1,10}) (\d{1,20})", re.ASCII)


class Proof(NamedTuple):
    """That an address is still an instance's. Others are sent the `text`, and its own host asks whether it `holds`."""

    text: str
    holds: Callable[[], bool]


@cache
def machine() -> str:
    """One word for the boot and the namespaces in which a pid and a loopback address have their meaning, or none."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return "-".join((boot, *(str(os.stat(f"/proc/self/ns/{kind}").st_ino) for kind in ("net", "pid"))))
    except OSError:
        return ""


def is_held_here(proof: str) -> bool:
    """Whether that is the proof of a process on this machine, which still has its socket."""
    if not (parts := _PROOF.fullmatch(proof)) or parts[1] != machine():
        return False
    try:
        with open(f"/proc/{parts[2]}/fdinfo/{parts[3]}", "rb", buffering=0) as file:
            return f"\nino:\t{parts[4]}\n".encode() in file.read(512)
    except OSError:
        return False


def find_listener(family: "Iterable[psutil.Process]", port: int) -> Proof | None:
    """From the first of these processes that listens there. Its text is empty where the system cannot show it."""
    for process in family:
        for descriptor in _listening(process, port):
            with suppress(OSError):
                if socket := re.fullmatch(r"socket:\[(\d+)]", os.readlink(f"/proc/{process.pid}/fd/{descriptor}")):
                    text = f"process {machine()} {process.pid} {descriptor} {socket[1]}"
                    if is_held_here(text):
                        return Proof(text, partial(is_held_here, text))
            return Proof("", partial(_is_listening, process, port))
    return None


def _is_listening(process: "psutil.Process", port: int) -> bool:
    return process.is_running() and any(True for _ in _listening(process, port))


def _listening(process: "psutil.Process", port: int) -> Iterator[int]:
    import psutil  # here, since a datacenter that only checks proofs does not need it

    with suppress(psutil.Error):
        for each in sorted(process.net_connections("tcp"), key=lambda each: each.family):
            if each.status == psutil.CONN_LISTEN and each.laddr in [(ip, port) for ip in _TAKE_CONNECTIONS_TO_IP]:
                yield each.fd
