"""Whom a datacenter means to call. Whoever answers checks it, so that a wrong address is an error and never a loop.

It rides in the channel's user agent, which gRPC itself adds to every call, and which a datacenter that knows nothing
of it ignores.
"""

import re
from urllib.parse import quote, unquote

import grpc

from dasdec.model.node_config import NodeConfig
from dasdec.node.errors import CallError
from dasdec.node.security.access import Context
from dasdec.node.telemetry.logs import Log

# The caller, the datacenter that it means, their topology's identity, and the address that it dialled. A mark
# follows if they are at different sites, whose handshake compares their topologies, and says better how they differ.
_BETWEEN_SITES = ",between-sites"
_USER_AGENT = re.compile(r"dasdec-dial/" + ",".join([r"([\w.~%-]{0,400})"] * 4) + f"({_BETWEEN_SITES})?", re.ASCII)


def user_agent(config: NodeConfig, neighbour: str) -> str:
    parts = config.local.name, neighbour, config.identity_shared_with(neighbour), config.addresses[neighbour]
    mark = _BETWEEN_SITES if config.is_foreign(neighbour) else ""
    return "dasdec-dial/" + ",".join(quote(part, safe="") for part in parts) + mark


def is_complaint(message: str) -> bool:
    """Whether a call failed for having reached the wrong datacenter."""
    return bool(re.match(r"\S+ dialled \S+ at .*, and reached ", message))


class Addressee:
    def __init__(self, config: NodeConfig) -> None:
        self._config = config
        self._log = Log(config.local.name)
        self._complaint = ""

    def check(self, context: Context) -> None:
        """Raises CallError if a datacenter meant the call for another. A user's call names nobody, and passes."""
        agent = next((value for key, value in context.invocation_metadata() or () if key == "user-agent"), "")
        if not (match := _USER_AGENT.match(str(agent))):
            return
        caller, meant, identity, address, between_sites = map(unquote, match.groups(""))
        reached = self._config.local.name
        if identity != self._config.identity and not between_sites:
            reached += f" of another topology, {self._config.topology}"
        elif meant == reached:
            return
        complaint = f"{caller} dialled {meant} at {address}, and reached {reached}"
        if complaint != self._complaint:  # the caller repeats its call until the address is mended
            self._complaint = complaint
            self._log.warning("a call was meant for another datacenter", error=complaint)
        raise CallError(grpc.StatusCode.FAILED_PRECONDITION, complaint)
