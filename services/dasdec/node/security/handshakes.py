"""Why a TLS handshake with a neighbour failed. gRPC's words name no site, and the far end gives no reason at all."""

import re
from datetime import UTC, datetime

from dasdec.model.node_config import NodeConfig
from dasdec.node.identity import datacenter_identity
from dasdec.node.security.credentials import Credentials
from dasdec.node.security.enrolment import Sites, other_site

# In TLS 1.3 a client ends its handshake before its certificate is judged, and then sees only that it was hung up on.
_HUNG_UP = re.compile(r"_ALERT_|Socket closed|reset by peer|Broken pipe|unwrap failed", re.IGNORECASE)
_MISNAMED = re.compile(r"Hostname Verification Check failed|is not in peer certificate")


def likely_cause(details: str, config: NodeConfig, neighbour: str, own: Credentials, sites: Sites) -> str:
    """For the `details` of a call that could not connect. Empty if they do not point to a certificate."""
    site = other_site(config, neighbour)
    if "CERTIFICATE_VERIFY_FAILED" in details:
        if "has expired" in details or "not yet valid" in details:
            return f"the certificate of {neighbour} or its authority is out of date, or a clock is wrong"
        if site in sites:
            return (
                f"the certificate of {neighbour} is not signed by the authority that is enrolled here for site {site}"
            )
        if site:
            return f"site {site} is not enrolled here"
        return f"the certificate of {neighbour} is not signed by an authority in ca.crt"
    if _MISNAMED.search(details):
        return (
            f"the certificate at that address is not for {datacenter_identity(config.topology, neighbour)}: either"
            f" metadata.name is not {config.topology} in the document of {neighbour}, or the address is another's"
        )
    if not _HUNG_UP.search(details):
        return ""
    from dasdec.node.security.expiry import lifetimes

    if ended := [each.end for each in lifetimes(own, {}) if each.end < datetime.now(UTC)]:
        return f"the certificate of {config.local.name} expired on {min(ended):%Y-%m-%d}"
    return f"site {site} may not have enrolled site {config.site}, or its present authority" if site else ""
