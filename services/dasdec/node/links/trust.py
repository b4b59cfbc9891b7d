"""Ends the links that the certificates which opened them no longer vouch for. A renewal alone ends none."""

import time

from dasdec.node.driver import Driver
from dasdec.node.links.table import Links
from dasdec.node.security.enrolment import other_site
from dasdec.node.security.tls import TlsDirectory, Trust


class LinkTrust:
    """gRPC does not show a dialler the certificate that it was answered with.

    So each end holds a link to the life of its own certificate, and `Access` also holds a child to that of the child's.
    """

    def __init__(self, driver: Driver, links: Links, tls: TlsDirectory) -> None:
        self._driver, self._links, self._tls = driver, links, tls
        self._ends: dict[str, float] = {}
        links.on_up.append(self._on_link_up)

    def review(self, old: Trust, new: Trust) -> None:
        for neighbour, session in list(self._links.sessions.items()):
            if reason := new.withdrawn_since(old, other_site(self._driver.config, neighbour)):
                session.end(reason)
            elif self._ends[neighbour] < time.time():
                session.end("a certificate that it was opened with has expired")
            else:
                self._tls.review_at(self._ends[neighbour])

    def _on_link_up(self, neighbour: str) -> None:
        self._ends[neighbour] = self._tls.trust.end_for(other_site(self._driver.config, neighbour))
        self._tls.review_at(self._ends[neighbour])
