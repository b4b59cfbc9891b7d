"""Claims the ports and file descriptors that a local cluster needs, before anything starts."""

import errno
import resource
import socket
import sys
from contextlib import ExitStack, suppress

from dasdec.model.errors import InputError

HOST = "127.0.0.1"
_MAX_OPEN_FILES = 2**20
_MACOS_OPEN_FILES = 10_240  # all that some versions allow, whatever their hard limit says


def raise_file_limit() -> int:
    """As far as is allowed, for this process and those that it starts. Returns the limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (_MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else hard, _MACOS_OPEN_FILES):
        if wanted > soft:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft


def reserve(count: int, first: int, holder: ExitStack) -> list[str]:
    """Addresses on consecutive ports from `first`, or on any free ports if that is 0.

    Linux lets a server listen on a port that another socket has only bound. So there the sockets stay in `holder`, and
    no outgoing connection can take the port of a datacenter that is yet to start, or is restarting.
    """
    if first + count > 2**16:
        raise InputError(f"the cluster needs {count} ports, and there are not so many from {first} up")
    addresses = []
    with ExitStack() as sockets:
        for port in range(first, first + count) if first else [0] * count:
            try:
                claim = sockets.enter_context(socket.socket())
                claim.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                claim.bind((HOST, port))
            except OSError as error:
                raise InputError(_explain(error, port, first, count)) from None
            addresses.append(f"{HOST}:{claim.getsockname()[1]}")
        if sys.platform == "linux":
            holder.push(sockets.pop_all())
    return addresses


def unix_twin(address: str) -> str | None:
    """Where the server of a reserved address also listens, for its neighbours. It spares each frame the TCP stack.

    An abstract socket, which only Linux has, leaves no file behind, and is open to just those who can reach loopback.
    """
    return f"unix-abstract:dasdec-{address.removeprefix(f'{HOST}:')}" if sys.platform == "linux" else None


def _explain(error: OSError, port: int, first: int, count: int) -> str:
    if error.errno == errno.EMFILE or not first:
        return f"this machine cannot open the {count:,} ports that the cluster needs: {error.strerror}"
    problem = "is in use" if error.errno == errno.EADDRINUSE else f"cannot be used ({error.strerror})"
    return f"port {port} {problem}, and the cluster needs {first} to {first + count - 1}; choose another --port, or 0"
