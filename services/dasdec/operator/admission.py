"""Decides whether a spec can run here, before anything that runs is touched."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

from dasdec.model import sites, stateful_template
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.operator import naming, pod_policy, tls
from dasdec.operator.api import Api, ApiError
from dasdec.operator.manifests import CLAIM, CONFIG_FILE, Manifest, OwningTopology, exposures, render
from dasdec.operator.observed import Observed, label
from dasdec.operator.options import Options
from dasdec.operator.transition import TreeStage

MAX_CONFIG_BYTES = 2**20  # Kubernetes' limit for a ConfigMap


class BadSpecError(Exception):
    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def check_spec(name: str, spec: dict[str, Any], options: Options) -> Topology:
    try:
        topology = _at_site(Topology.from_spec(spec, name), options.site)
    except InputError as error:
        raise BadSpecError("InvalidSpec", str(error)) from None
    if (count := len(sites.own(topology))) > options.max_datacenters:
        raise BadSpecError(
            "TooLarge",
            f"it has {count:,} datacenters, each a pod, and the limit is {options.max_datacenters:,}"
            " (the chart value operator.maxDatacenters)",
        )
    check_workloads(topology, options)
    check_crossings(topology, options)
    _check_archive(topology, options)
    return topology


def _at_site(topology: Topology, site: str | None) -> Topology:
    """With `spec.site` saying which of its sites runs here, if it has any."""
    named, stated = sorted(set(topology.sites.values())), topology.spec.site
    if site and stated and site != stated:
        raise BadSpecError("WrongSite", f"spec.site is {stated}, but this cluster is {site} (the chart value site)")
    if site and site not in named:
        others = f"only at {', '.join(named)}" if named else "as none has the field site"
        raise BadSpecError(
            "WrongSite", f"this cluster is {site} (the chart value site), and no datacenter is there, {others}"
        )
    if stated or not named:
        return topology
    if site is None and len(named) > 1:
        raise BadSpecError("WrongSite", f"set the chart value site to say which this cluster is: {', '.join(named)}")
    spec = topology.spec.model_dump(by_alias=True, exclude_none=True)
    return Topology.from_spec(spec | {"site": site or named[0]}, topology.name)


def check_crossings(topology: Topology, options: Options) -> None:
    for ours, theirs in sites.crossings(topology):
        there = f"{theirs} at the site {topology.site_of(theirs)}"
        if topology.parent[ours] == theirs and not topology.entries[theirs].address:
            raise BadSpecError("InvalidSpec", f"{ours} must dial {there}, so give {theirs} an address")
        if not (options.tls or topology.spec.allow_plaintext_between_sites):
            advice = "set the chart value tls.enabled, or else spec.allowPlaintextBetweenSites at both sites"
            raise BadSpecError("TlsRequired", f"the link between {ours} and {there} needs TLS: {advice}")


def check_workloads(topology: Topology, options: Options) -> None:
    for name, service_class in topology.classes.items():
        if service_class.workload and "template" not in service_class.workload:
            raise BadSpecError("InvalidSpec", f"class {name!r} has a command; on Kubernetes a workload is a template")
        if service_class.workload and not options.workload_account:
            raise BadSpecError("WorkloadsDisabled", f"class {name!r} has a workload, and workloads.enabled is false")


def _check_archive(topology: Topology, options: Options) -> None:
    """The spec also names the server to which the root shows those credentials, so it may not name just any."""
    archive = topology.spec.archive
    if archive is None or not sites.is_own(topology, topology.root):
        return
    if archive.secret_name is None:
        raise BadSpecError("InvalidSpec", "on Kubernetes, spec.archive needs secretName, for the bucket's credentials")
    if archive.secret_name not in options.workloads_allow.secrets:
        advice = f"needs {archive.secret_name!r} in the chart value workloads.allow.secrets"
        raise BadSpecError("WorkloadForbidden", f"spec.archive.secretName {advice}")


def check_certificates(observed: Observed, topology: Topology, options: Options) -> None:
    if options.tls and not options.generate_certificates:
        own = [observed.names.secret(datacenter) for datacenter in sites.own(topology)]
        for name in (naming.admin_secret(topology.name), *own):
            if missing := tls.missing_files(observed.get("Secret", name)):
                raise BadSpecError("MissingCertificate", f"tls.generate is false, so Secret {name} needs {missing}")


def check_cluster(api: Api, observed: Observed, owner: OwningTopology, target: Topology, options: Options) -> None:
    """That its pods are allowed and valid, that its names are free, and that its certificates exist."""
    _check_templates(observed, target, options)
    for datacenter in sites.own(target):
        entry = target.entries[datacenter]
        manifests = render(owner, observed.names, TreeStage(target), datacenter, options, live_claim=observed.claim)
        _check_size(manifests[0], datacenter)
        _check_names(observed, [(manifest["kind"], manifest["metadata"]["name"]) for manifest in manifests])
        if entry.node_selector or entry.tolerations:
            _check_pod(api, manifests[-1], datacenter)
    services = exposures(owner, observed.names, TreeStage(target), options)
    _check_names(observed, [("Service", service["metadata"]["name"]) for service in services])
    if options.issues_certificates:
        names = [naming.authority_secret(owner.name), *tls.holders(target, observed.names)]
        _check_names(observed, [("Secret", name) for name in names])
    check_certificates(observed, target, options)


def _check_templates(observed: Observed, target: Topology, options: Options) -> None:
    """Only a new spec is checked. The one that runs goes on, so that its users are not dropped."""
    is_ours = partial(_is_our_config_map, observed, target, options)
    for name, service_class in target.classes.items():
        template = (service_class.workload or {}).get("template", {})
        for claim in pod_policy.claims(template):
            if _has_folders(observed, target, claim):
                reason = f"the claim {claim} has the folders of all users, and no chart value allows it"
                raise BadSpecError("WorkloadForbidden", f"the template of class {name!r} is not allowed: {reason}")
        if service_class.state:
            for objection in stateful_template.objections(template, service_class.state.path, options.pod_user):
                raise BadSpecError("InvalidSpec", f"the template of class {name!r} cannot have state: {objection}")
        if excesses := pod_policy.excesses(template, options.workloads_allow, is_ours):
            advice = "; ".join(
                f"{each.field[:200]} needs {each.entry[:200]!r} in the chart value workloads.allow.{each.allowance}"
                for each in excesses[:6]
            )
            raise BadSpecError("WorkloadForbidden", f"the template of class {name!r} is not allowed: {advice}")


def _has_folders(observed: Observed, target: Topology, claim: str) -> bool:
    """This topology's claims count even before they exist."""
    own = [naming.folders_claim(observed.names.of(datacenter)) for datacenter in sites.own(target)]
    if claim in (naming.archive_claim(target.name), *own):
        return True
    is_named_so = re.fullmatch(r"[a-z0-9][-.a-z0-9]{0,244}\.(folders|archive)", claim)
    live = observed.get(CLAIM, claim) if is_named_so else None
    return live is not None and label(live, naming.MANAGED_BY_LABEL) == naming.MANAGER


def _is_our_config_map(observed: Observed, target: Topology, options: Options, name: str) -> bool:
    """The chart's and this topology's count even before they exist."""
    if name in options.reserved_names or name == naming.trust_config_map(target.name):
        return True
    if name in map(observed.names.of, sites.own(target)):
        return True
    live = observed.get("ConfigMap", name) if re.fullmatch(r"[a-z0-9][-.a-z0-9]{0,252}", name) else None
    return live is not None and label(live, "app.kubernetes.io/name") == "dasdec"


def _check_size(config_map: Manifest, datacenter: str) -> None:
    size = len(config_map["data"][CONFIG_FILE].encode())
    if size > MAX_CONFIG_BYTES:
        raise BadSpecError("TooLarge", f"{datacenter}'s configuration has {size:,} bytes, and a ConfigMap holds 1 MiB")


def _check_names(observed: Observed, keys: Sequence[tuple[str, str]]) -> None:
    for kind, name in keys:
        if conflict := observed.conflict(kind, name):
            raise BadSpecError("NameConflict", conflict)


def _check_pod(api: Api, stateful_set: Manifest, datacenter: str) -> None:
    try:
        api.apply(stateful_set, dry_run=True)
    except ApiError as error:
        # An unknown field fails the patch before validation, with status 500.
        if error.code not in (400, 422) and "failed to create typed patch" not in str(error):
            raise
        raise BadSpecError("InvalidSpec", f"{datacenter}'s nodeSelector or tolerations: {error}") from None
