"""Who may make which call. With TLS off, anybody may make any."""

from typing import Any

import grpc

from dasdec.model.node_config import NodeConfig
from dasdec.node.errors import CallError
from dasdec.node.identity import ADMIN_SUFFIX, CLIENT_SUFFIX, datacenter_identity

Context = grpc.aio.ServicerContext[Any, Any]


class Access:
    def __init__(self, config: NodeConfig, tls: bool) -> None:
        self._topology = config.topology
        self._seat = config.seat
        self._tls = tls

    def require_child(self, context: Context, child: str) -> None:
        wanted = datacenter_identity(self._topology, child)
        if self._tls and wanted not in _names(context):
            raise _denied(context, f"only {wanted} may speak for {child}")

    def require_any_child(self, context: Context) -> None:
        children = {datacenter_identity(self._topology, child) for child in self._seat.children} if self._tls else None
        if children is not None and children.isdisjoint(_names(context)):
            raise _denied(context, f"only the children of {self._seat.name} may call DatacenterService")

    def require_client(self, context: Context) -> None:
        self._require(context, (CLIENT_SUFFIX, ADMIN_SUFFIX))

    def require_admin(self, context: Context) -> None:
        self._require(context, (ADMIN_SUFFIX,))

    def _require(self, context: Context, suffixes: tuple[str, ...]) -> None:
        """The parent passes too: it has checked the caller that it relays for."""
        if not self._tls:
            return
        parent = self._seat.parent and datacenter_identity(self._topology, self._seat.parent)
        if not any(name == parent or name.endswith(suffixes) for name in _names(context)):
            raise _denied(context, f"this call needs a certificate for {' or '.join(f'NAME{s}' for s in suffixes)}")


def _names(context: Context) -> list[str]:
    return [name.decode(errors="replace") for name in context.auth_context().get("x509_subject_alternative_name", ())]


def _denied(context: Context, rule: str) -> CallError:
    caller = next(iter(_names(context)), "nobody")
    return CallError(grpc.StatusCode.PERMISSION_DENIED, f"{rule}, and the caller's certificate names {caller}")
