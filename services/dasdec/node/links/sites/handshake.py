"""A datacenter's part in the handshake between sites, as a parent and as a child, and the refusals that stand."""

import math
from collections.abc import Iterator
from time import monotonic
from typing import NamedTuple

from grpc import StatusCode
from grpc.aio import AioRpcError

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, invalid
from dasdec.node.links import version
from dasdec.node.links.disagreement import Disagreement
from dasdec.node.links.sites import branches, terms
from dasdec.node.links.sites.remote_topology import RemoteTopology
from dasdec.node.links.table import Links
from dasdec.node.links.vetting import is_name
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Reading
from dasdec.protocol.recovery.renaming import applications, renamed_classes
from dasdec.v1.datacenter_pb2 import LinkRequest
from dasdec.v1.placement_pb2 import LinkRefusal

REASON_KEY = "dasdec-disagreement"  # in the trailers of a call to Link that is refused


class _Refusal(NamedTuple):
    reason: str
    detail: str
    lapses: float  # a child that is refused dials again at once, and so renews this


def require_tls(config: NodeConfig, has_tls: bool) -> None:
    """A datacenter with TLS neither makes nor takes a plain connection, so this check at each end is all it takes."""
    local = config.local
    foreign = [name for name in (local.parent, *local.children) if name and config.is_foreign(name)]
    if foreign and not (has_tls or config.plaintext_between_sites):
        raise InputError(
            f"{local.name} is linked to {foreign[0]} at the site {config.sites[foreign[0]]}, and links between sites "
            "need TLS: give --tls-dir, or set allowPlaintextBetweenSites: true in the documents of both sites"
        )


class SiteHandshake:
    def __init__(self, remote_topology: RemoteTopology, driver: Driver, links: Links, log: Log) -> None:
        self._remote_topology = remote_topology
        self._driver = driver
        self._links = links
        self._log = log
        self._refusals: dict[str, _Refusal] = {}
        self._premises: dict[str, object] = {}  # for each neighbour, what its last handshake rested on
        driver.on_config.append(self._reopen_outdated)
        links.on_down.append(self._on_down)

    def refusals(self) -> list[LinkRefusal]:
        now = monotonic()
        return [
            LinkRefusal(neighbour=neighbour, reason=reason, detail=detail)
            for neighbour, (reason, detail, lapses) in self._refusals.items()
            if lapses > now
        ]

    def readings(self) -> Iterator[Reading]:
        for refusal in self.refusals():
            yield "link_refused", {"neighbour": refusal.neighbour, "reason": refusal.reason}, 1

    # As a child

    def offer(self) -> LinkRequest:
        """The fields of a greeting that concern sites."""
        config = self._driver.config
        assert config.local.parent
        offer = self._premises[config.local.parent] = self._offer(config)
        return offer

    def welcomed(self, parent: str) -> None:
        self._refusals.pop(parent, None)
        self._reopen_outdated(self._driver.config)  # it may have changed during the handshake

    def turned_away(self, parent: str, error: BaseException) -> bool:
        """Whether that failure to link was a disagreement."""
        if isinstance(error, AioRpcError):
            for key, reason in error.trailing_metadata() or ():
                if key == REASON_KEY:
                    known = str(reason) if reason in (*terms.REASONS, version.REASON) else "other"
                    self._record(parent, Disagreement(known, error.details() or ""))
                    return True
            if mismatch := version.unversioned_refusal(parent, self._driver.config.local.name, error):
                self._record(parent, mismatch)
                return True
        return False

    def _offer(self, config: NodeConfig) -> LinkRequest:
        return LinkRequest(terms=terms.offered(config), branches=branches.report(config, self._remote_topology.learned))

    # As a parent

    def concerns(self, hello: LinkRequest) -> bool:
        """Whether either end takes the link to be between sites."""
        return bool(hello.terms.ancestors) or self._driver.config.is_foreign(hello.datacenter)

    def admit(self, hello: LinkRequest) -> Disagreement | None:
        """For a caller whose right to its name has been checked. Raises CallError if it cannot be judged."""
        child = hello.datacenter
        if disagreement := (self.concerns(hello) and self._compare(hello)) or self._compare_applications(hello):
            return self._record(child, disagreement)
        if session := self._links.sessions.get(child):  # or its users would count against a shape that lacks them
            session.end("a new session took its place")
        if disagreement := self._learn(hello):
            return self._record(child, disagreement)
        self._premises[child] = self._premise(self._driver.config, child)
        return None

    def refuse(self, child: str, disagreement: Disagreement) -> Disagreement:
        """For a greeting that cannot be judged any further."""
        return self._record(child, disagreement)

    def unlisted(self, child: str) -> Disagreement:
        return self._record(child, _unlisted(self._driver.config, child))

    def _compare(self, hello: LinkRequest) -> Disagreement | None:
        config, child = self._driver.config, hello.datacenter
        local = config.local
        if hello.topology_identity != config.topology and hello.terms.ancestors:
            names = f"{config.topology} for {local.name} and {hello.topology_identity} for {child}"
            return Disagreement(
                "topology", f"the documents of {local.name} and {child} differ: metadata.name is {names}"
            )
        if child not in local.children:
            return _unlisted(config, child)
        return terms.compare(config, child, hello.terms)

    def _compare_applications(self, hello: LinkRequest) -> Disagreement | None:
        """Within a site too, since the two ends would know the same services by different ids."""
        parent, ours = self._driver.config.local.name, self.applications()
        for name in renamed_classes(ours, hello.applications):
            sides = (
                f"{ours[name] or 'none'} for {parent} and {hello.applications[name] or 'none'} for {hello.datacenter}"
            )
            return Disagreement("classes", f"the application of the class {name} is {sides}")
        return None

    def _learn(self, hello: LinkRequest) -> Disagreement | None:
        """A clash further down does not cost the child its link, since the child could not have known of it."""
        remote_topology, child = self._remote_topology, hello.datacenter
        clashes: list[branches.Clash] = []
        if hello.branches:
            try:
                told = branches.read_report(hello.branches, remote_topology.given.local.level)
            except InputError as error:
                raise invalid(str(error)) from None
            config, learned, clashes = remote_topology.consider(child, told)
            if own := [clash for clash in clashes if clash.site == config.sites[child]]:
                return Disagreement("shape", own[0].detail)
            if learned != remote_topology.learned:
                self._adopt(child, config, learned)
        if clashes:
            self._record(child, Disagreement("shape", f"{clashes[0].detail}; it is left out"), linked=True)
        else:
            self._refusals.pop(child, None)
        return None

    def _adopt(self, child: str, config: NodeConfig, learned: branches.Learned) -> None:
        name = config.local.name
        try:
            self._driver.check(config)
            self._remote_topology.keep(config, learned)
        except InputError as error:
            raise CallError(StatusCode.UNAVAILABLE, f"{name} cannot take the shape of {child} yet: {error}") from None
        except OSError as error:
            self._log.error("cannot store the shape of another site", child=child, error=str(error))
            raise CallError(StatusCode.UNAVAILABLE, f"{name} cannot store the shape of {child}") from None
        self._log.info("learned the shape of another site", child=child, descendants=len(config.local.parents))
        if config != self._driver.config:
            self._driver.reconfigure(config)
        else:
            self._reopen_outdated(config)  # the parent has yet to hear it

    # Both

    def applications(self) -> dict[str, str]:
        return applications(self._driver.config.local)

    def _premise(self, config: NodeConfig, neighbour: str) -> object:
        local = config.local
        if neighbour == local.parent:
            return self._offer(config)
        if config.is_foreign(neighbour):
            return terms.expected(config, neighbour)
        return sorted(branches.tops(config, local.beneath_link.get(neighbour, ()))) if config.sites else []

    def _reopen_outdated(self, config: NodeConfig) -> None:
        """The child dials again at once, and the two ends then compare and reconcile as after any break."""
        for neighbour, session in list(self._links.sessions.items()):
            # A name that was left out may have come free.
            if neighbour in self._refusals or self._premises.get(neighbour) != self._premise(config, neighbour):
                session.end(f"what {config.local.name} shares with another site has changed")

    def _on_down(self, neighbour: str) -> None:
        if (refusal := self._refusals.get(neighbour)) and refusal.lapses == math.inf:
            self._refusals[neighbour] = refusal._replace(lapses=monotonic() + limits.REFUSAL_LAPSE_S)

    def _record(self, neighbour: str, disagreement: Disagreement, *, linked: bool = False) -> Disagreement:
        """Returns it in a form that is safe to show, since it quotes the other end."""
        reason, now = disagreement.reason, monotonic()
        detail = "".join(filter(str.isprintable, disagreement.detail[: limits.MAX_REFUSAL_CHARACTERS]))
        self._refusals = {name: refusal for name, refusal in self._refusals.items() if refusal.lapses > now}
        known, neighbours = self._refusals.get(neighbour), self._links.neighbours
        has_room = is_name(neighbour) and len(self._refusals.keys() - neighbours) < limits.MAX_STRANGERS
        if known or neighbour in neighbours or has_room:
            if not known or known.detail != detail:
                event = "a datacenter of another site is left out" if linked else "link refused"
                self._log.warning(event, neighbour=neighbour, reason=reason, error=detail)
            self._refusals[neighbour] = _Refusal(reason, detail, math.inf if linked else now + limits.REFUSAL_LAPSE_S)
        return Disagreement(reason, detail)


def _unlisted(config: NodeConfig, child: str) -> Disagreement:
    return Disagreement("shape", f"the document of {config.local.name} does not list {child} as its child")
