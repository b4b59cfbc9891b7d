"""Hands `spec.trust` to the datacenters, and this site's authority to its owner. All of it is public.

It reads the spec as it was given, since a revocation must not wait for a drain, or for another mistake to be mended.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from dasdec.model.errors import InputError
from dasdec.model.wording import some
from dasdec.node.security.enrolment import SITES_FILE, Enrolment, check_enrolment, parse_sites, sites_to_json
from dasdec.node.security.signers import check_distinct, load_authorities
from dasdec.operator import naming, tls
from dasdec.operator.manifests import Manifest, OwningTopology
from dasdec.operator.observed import Observed
from dasdec.operator.options import Options
from dasdec.operator.status import Condition


class Enrolments(NamedTuple):
    sites: dict[str, Enrolment]
    problems: list[str]

    def manifests(self, observed: Observed, owner: OwningTopology) -> list[Manifest]:
        """None for a topology that has never enrolled a site."""
        name = naming.trust_config_map(owner.name)
        if not (self.sites or observed.get("ConfigMap", name)):
            return []
        return [owner.manifest("ConfigMap", name, None, data={SITES_FILE: sites_to_json(self.sites)})]

    def conditions(self, neighbours: Collection[str], options: Options) -> list[Condition]:
        """`neighbours` are the sites that this one has links with. With its own issuer, it may share theirs."""
        if self.problems:
            return [Condition("SitesEnrolled", False, "BadEnrolment", "; ".join(self.problems[:6]))]
        if not (options.tls and neighbours):
            return []
        if options.issues_certificates and (missing := sorted(set(neighbours) - self.sites.keys())):
            advice = f"put the status.authority of {missing[0]} in spec.trust.{missing[0]}.authority, and give it ours"
            return [Condition("SitesEnrolled", False, "NotEnrolled", f"not enrolled: {some(missing)}; {advice}")]
        revoked = [site for site in sorted(neighbours) if site in self.sites and self.sites[site].revoked]
        message = f"revoked: {some(revoked)}" if revoked else "every neighbouring site has an authority"
        return [Condition("SitesEnrolled", True, "Enrolled", message)]


def enrolments(observed: Observed, owner: OwningTopology, spec: Mapping[str, Any], options: Options) -> Enrolments:
    """A site whose new authority is unusable keeps the one that it had."""
    wanted = {site: entry for site, entry in (spec.get("trust") or {}).items() if site != options.site}
    if not options.tls:
        return Enrolments({}, ["spec.trust has no effect with the chart value tls.enabled=false"] if wanted else [])
    own, before = own_authority(observed, owner).encode(), _handed_out(observed, owner)
    result = Enrolments({}, [])
    # Those that stay as they are come first, so that a newcomer is the one to be refused in a clash.
    for site, entry in sorted(wanted.items(), key=lambda item: not _is_unchanged(item[1], before.get(item[0]))):
        asked = Enrolment(entry.get("authority") or "", entry.get("revoked", False), entry.get("admin", False))
        fallbacks = (asked._replace(authority=before.get(site, asked).authority), asked._replace(authority=""))
        for enrolment in (asked, *fallbacks):
            try:
                check_enrolment(site, enrolment)
                if enrolment.authority:
                    others = {name: other.authority.encode() for name, other in result.sites.items()}
                    check_distinct(site, enrolment.authority.encode(), own, others)
            except InputError as error:
                if enrolment is asked:
                    result.problems.append(f"spec.trust: {error}")
            else:
                result.sites[site] = enrolment
                break
    return result


def own_authority(observed: Observed, owner: OwningTopology) -> str:
    """Whoever issues them, the administrator's certificate comes with the site's authority. Empty until it does."""
    pem = tls.files_of(observed.get("Secret", naming.admin_secret(owner.name))).get("ca.crt", b"")
    with suppress(InputError, UnicodeError):
        load_authorities(pem, "ca.crt")
        return pem.decode()
    return ""


def _handed_out(observed: Observed, owner: OwningTopology) -> dict[str, Enrolment]:
    live = observed.get("ConfigMap", naming.trust_config_map(owner.name)) or {}
    with suppress(InputError):
        return parse_sites(live.get("data", {}).get(SITES_FILE, "{}"), Path(SITES_FILE))
    return {}


def _is_unchanged(entry: Mapping[str, Any], before: Enrolment | None) -> bool:
    return before is not None and entry.get("authority") == before.authority
