"""Who may make which call. With TLS off, anybody may make any.

A name in a certificate counts only if the right authority signed it: this site's own for clients and administrators,
and for a neighbour that of the site where the topology puts it. A connection can outlast both the certificate and the
authority that opened it, so each call is checked anew.
"""

import time
from collections.abc import Callable
from typing import Any

import grpc

from dasdec.model.node_config import NodeConfig
from dasdec.node.errors import CallError
from dasdec.node.identity import ADMIN_SUFFIX, CLIENT_SUFFIX, datacenter_identity
from dasdec.node.security.enrolment import other_site
from dasdec.node.security.relayed import RelayedContext
from dasdec.node.security.tls import TlsDirectory
from dasdec.node.telemetry.logs import Log

Context = grpc.aio.ServicerContext[Any, Any]


class Access:
    def __init__(self, current_config: Callable[[], NodeConfig], tls: TlsDirectory | None) -> None:
        self._current_config = current_config
        self.refusals: dict[str, str] = {}  # why a caller with a neighbour's name was refused, until one passes
        self._tls = tls
        self._log = Log(self.config.local.name)

    @property
    def config(self) -> NodeConfig:
        return self._current_config()

    def require_child(self, context: Context, child: str) -> None:
        if self._tls:
            if (wanted := self._identity(child)) not in _names(context):
                raise _misnamed(context, f"only {wanted} may speak for {child}")
            self._require_signer(self._tls, context, child)

    def require_any_child(self, context: Context) -> None:
        if self._tls:
            local, names = self.config.local, _names(context)
            child = next((child for child in local.children if self._identity(child) in names), None)
            if child is None:
                raise _misnamed(context, f"only the children of {local.name} may call DatacenterService")
            self._require_signer(self._tls, context, child)

    def stranger(self, context: Context) -> str | None:
        """The datacenter that the caller's certificate names, if it is of this topology and is no child here."""
        if self._tls is None or not _is_signed_by(self._tls, context, self._tls.trust.unrevoked()):
            return None  # a revoked site must not be able to put its words in this datacenter's status
        suffix = self._identity("")
        named = [name.removesuffix(suffix) for name in _names(context) if name.endswith(suffix)]
        return named[0] if named and not any(name in self.config.local.children for name in named) else None

    def require_client(self, context: Context) -> None:
        if self._tls and not is_plaintext(context):
            self._require(self._tls, context, (CLIENT_SUFFIX, ADMIN_SUFFIX))

    def require_admin(self, context: Context) -> None:
        if self._tls and not is_plaintext(context) and self._require(self._tls, context, (ADMIN_SUFFIX,)):
            self.require_parent_as_admin()

    def require_parent_as_admin(self) -> None:
        """The parent has checked the caller that it relays for, but another site's administrator is not ours."""
        config = self.config
        site = config.local.parent and other_site(config, config.local.parent)
        if self._tls and not self._tls.trust.may_administer(site):
            raise _denied(
                f"site {site} may not administer {config.local.name}: call it with a certificate of site {config.site},"
                f" or ask that site's owner to enrol {site} as an admin"
            )

    def _require(self, tls: TlsDirectory, context: Context, suffixes: tuple[str, ...]) -> bool:
        """Returns whether the caller is the parent, which passes too."""
        parent, names = self.config.local.parent, _names(context)
        if parent and self._identity(parent) in names:
            self._require_signer(tls, context, parent)
            return True
        if not any(name.endswith(suffixes) for name in names):
            raise _misnamed(context, f"this call needs a certificate for {' or '.join(f'NAME{s}' for s in suffixes)}")
        if not _is_signed_by(tls, context, tls.trust.authorities(None)):
            name = self.config.local.name
            raise _denied(f"{name} obeys only its own site's clients, and the caller's {_signer(tls, context)}")
        return False

    def _require_signer(self, tls: TlsDirectory, context: Context, neighbour: str) -> None:
        name, site = self.config.local.name, other_site(self.config, neighbour)
        if tls.trust.is_revoked(site):
            refusal = f"{neighbour} is at site {site}, which {name} has revoked"
        elif not _is_signed_by(tls, context, tls.trust.authorities(site)):
            place = f"site {site}" if site else "its own site"
            refusal = f"{name} has {neighbour} at {place}, and the caller's {_signer(tls, context)}"
        else:
            self.refusals.pop(neighbour, None)
            return
        if self.refusals.get(neighbour) != refusal:  # it dials again every second
            self.refusals[neighbour] = refusal
            self._log.warning("certificate refused", neighbour=neighbour, error=refusal)
        raise _denied(refusal)

    def _identity(self, datacenter: str) -> str:
        return datacenter_identity(self.config.topology, datacenter)


def is_plaintext(context: Context) -> bool:
    """With TLS on, only a port-forward gets in so. It is an administrator, and never a neighbour."""
    return b"insecure" in context.auth_context().get("transport_security_type", ())


def _is_signed_by(tls: TlsDirectory, context: Context, authorities: bytes) -> bool:
    if isinstance(context, RelayedContext):
        return True  # it came on the link to the parent, which ends when the parent is no longer trusted
    end = _vouched_until(context, authorities)
    if end is None or end < time.time():
        return False
    tls.review_at(end)
    return True


def _vouched_until(context: Context, authorities: bytes) -> float | None:
    from dasdec.node.security.signers import vouched_until  # a datacenter with no TLS is spared its memory

    peer = context.auth_context()
    certificate, chain = (b"".join(peer.get(key, ())) for key in ("x509_pem_cert", "x509_pem_cert_chain"))
    return vouched_until(authorities, certificate, chain)


def _signer(tls: TlsDirectory, context: Context) -> str:
    if (end := _vouched_until(context, tls.trust.unrevoked())) and end < time.time():
        return f"certificate or its authority expired at {time.strftime('%Y-%m-%d %H:%M:%S UTC', time.gmtime(end))}"
    if _is_signed_by(tls, context, tls.trust.authorities(None)):
        return "certificate is signed by this site's own authority"
    for site, enrolment in tls.trust.sites.items():
        if _is_signed_by(tls, context, enrolment.authority.encode()):
            return f"certificate is signed by site {site}" + (", which is revoked" if enrolment.revoked else "")
    return "certificate is signed by no authority that is trusted now"


def _names(context: Context) -> list[str]:
    return [name.decode(errors="replace") for name in context.auth_context().get("x509_subject_alternative_name", ())]


def _misnamed(context: Context, rule: str) -> CallError:
    return _denied(f"{rule}, and the caller's certificate names {next(iter(_names(context)), 'nobody')}")


def _denied(message: str) -> CallError:
    return CallError(grpc.StatusCode.PERMISSION_DENIED, message)
