"""What a workload's pod template may ask for.

Datacenters create these pods with rights of their own, so without this, whoever may edit a topology could take a node
or read any Secret of the namespace. A field must be listed here or in the chart's values, and so one that Kubernetes
adds later is refused. What is listed stays within the `baseline` Pod Security level.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from dasdec.operator import naming
from dasdec.operator.options import Allowances

# A field's rule is the rules of its own fields, or a test of its value. That of a list holds for each item.
Rule = Mapping[str, "Rule"] | Callable[[Any], bool]


class Excess(NamedTuple):
    """Something that a template asks for, and the entry under `workloads.allow` that would grant it."""

    field: str
    allowance: str
    entry: str


def _free(names: str) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), lambda _: True)


def _one_of(values: str) -> Rule:
    return lambda value: value in values.split()


_PROFILE: dict[str, Rule] = _free("localhostProfile") | {"type": _one_of("RuntimeDefault Localhost")}
_SECURITY: dict[str, Rule] = _free("runAsUser runAsGroup runAsNonRoot") | {
    "seccompProfile": _PROFILE,
    "appArmorProfile": _PROFILE,
    "seLinuxOptions": _free("level")
    | {"type": _one_of("container_t container_init_t container_kvm_t container_engine_t")},
    "windowsOptions": _free("runAsUserName"),
}
_CAPABILITIES = _one_of(
    "AUDIT_WRITE CHOWN DAC_OVERRIDE FOWNER FSETID KILL MKNOD NET_BIND_SERVICE SETFCAP SETGID SETPCAP SETUID SYS_CHROOT"
)
_SYSCTLS = _one_of(
    "kernel.shm_rmid_forced net.ipv4.ip_local_port_range net.ipv4.ip_local_reserved_ports net.ipv4.ping_group_range"
    " net.ipv4.ip_unprivileged_port_start net.ipv4.tcp_syncookies net.ipv4.tcp_fin_timeout net.ipv4.tcp_keepalive_time"
    " net.ipv4.tcp_keepalive_intvl net.ipv4.tcp_keepalive_probes net.ipv4.tcp_rmem net.ipv4.tcp_wmem"
)
# With a `host`, the kubelet would call any address from the node's own network.
_ACTION: dict[str, Rule] = _free("exec grpc sleep") | {
    "httpGet": _free("path port scheme httpHeaders"),
    "tcpSocket": _free("port"),
}
_PROBE: dict[str, Rule] = _ACTION | _free(
    "initialDelaySeconds timeoutSeconds periodSeconds successThreshold failureThreshold terminationGracePeriodSeconds"
)
_CONTAINER: dict[str, Rule] = _free(
    "name image imagePullPolicy command args workingDir env envFrom resources resizePolicy restartPolicy"
    " restartPolicyRules volumeMounts volumeDevices terminationMessagePath terminationMessagePolicy stdin stdinOnce tty"
) | {
    "ports": _free("name containerPort protocol"),
    "lifecycle": _free("stopSignal") | {"postStart": _ACTION, "preStop": _ACTION},
    **dict.fromkeys(("startupProbe", "readinessProbe", "livenessProbe"), _PROBE),
    "securityContext": _SECURITY
    | _free("allowPrivilegeEscalation readOnlyRootFilesystem")
    | {"capabilities": _free("drop") | {"add": _CAPABILITIES}, "procMount": _one_of("Default")},
}
# A data source or a volume's name could be a datacenter's store, and labels could pass the claim off as a datacenter's.
_NEW_CLAIM: dict[str, Rule] = {"metadata": {}, "spec": _free("accessModes resources storageClassName volumeMode")}
_VOLUME: dict[str, Rule] = _free("name emptyDir downwardAPI image configMap secret persistentVolumeClaim") | {
    "ephemeral": {"volumeClaimTemplate": _NEW_CLAIM},
    "projected": _free("defaultMode") | {"sources": _free("configMap secret downwardAPI serviceAccountToken")},
}
_POD: dict[str, Rule] = _free(
    "affinity nodeSelector tolerations topologySpreadConstraints schedulerName schedulingGates runtimeClassName os"
    " resources restartPolicy activeDeadlineSeconds terminationGracePeriodSeconds readinessGates imagePullSecrets"
    " hostname subdomain setHostnameAsFQDN hostAliases dnsPolicy dnsConfig enableServiceLinks shareProcessNamespace"
    " hostUsers serviceAccountName serviceAccount automountServiceAccountToken"
) | {
    "containers": _CONTAINER,
    "initContainers": _CONTAINER,
    "volumes": _VOLUME,
    "securityContext": _SECURITY
    | _free("fsGroup fsGroupChangePolicy supplementalGroups supplementalGroupsPolicy seLinuxChangePolicy")
    | {"sysctls": _free("value") | {"name": _SYSCTLS}},
}

# Wherever they are, so that allowing a kind of volume does not allow every Secret that it can name.
_REFERENCES = {
    "secrets": re.compile(r"\.(secretName|(secret|secretRef|secretKeyRef|nodePublishSecretRef)\.name)$"),
    "claims": re.compile(r"\.(claimName|dataSource(Ref)?\.name)$"),
    "configMaps": re.compile(r"\.(configMap|configMapRef|configMapKeyRef)\.name$"),
}

# The chart's Services and NetworkPolicies select by these. Labels under dasdec.io/ are dropped when the pod is made.
_OWN_LABELS = {"app.kubernetes.io/name": "dasdec", naming.MANAGED_BY_LABEL: naming.MANAGER}

# Annotations have no schema to list. These are known to change a pod's confinement, networks, mounts or identity.
_POWERFUL_ANNOTATION = re.compile(
    r"(security\.(alpha|beta)\.kubernetes\.io|cni\.cncf\.io|cni\.projectcalico\.org|hashicorp\.com|amazonaws\.com)/"
    r"|^sidecar\.istio\.io/(userVolume|proxyImage)|^io\.(kubernetes\.cri|katacontainers)"
)


def excesses(template: Mapping[str, Any], allow: Allowances, is_ours: Callable[[str], bool]) -> list[Excess]:
    """`is_ours` says whether a ConfigMap is DASDEC's. A template of the wrong shape is for the API server to refuse."""
    spec = _mapping(template, "spec")
    fields = [*_unlisted(spec, _POD, "spec"), *_reserved(_mapping(template, "metadata"))]
    found = [Excess(field, "fields", field) for field in fields if field not in allow.fields]

    granted = allow.model_dump(by_alias=True)
    values = list(_values(spec, "spec"))
    for field, value in values:
        for allowance, pattern in _REFERENCES.items():
            is_unlisted = pattern.search(field) and value not in granted[allowance]
            if is_unlisted and (allowance != "configMaps" or is_ours(str(value))):
                found.append(Excess(field, allowance, str(value)))

    accounts = {f"spec.{key}": str(spec[key]) for key in ("serviceAccountName", "serviceAccount") if spec.get(key)}
    tokens = [field for field, value in values if re.search(r"[sS]erviceAccountToken\b", field) and value is not False]
    # Any account but the default may carry rights even without a token, as a cloud's workload identity does.
    used = {field: name for field, name in accounts.items() if tokens or name != "default"}
    for field, name in (used or dict.fromkeys(tokens[:1], "default")).items():
        if name not in allow.service_accounts:
            found.append(Excess(field, "serviceAccounts", name))
    return list(dict.fromkeys(found))


def claims(template: Mapping[str, Any]) -> list[str]:
    """The names of those that it would mount or copy."""
    values = _values(_mapping(template, "spec"), "spec")
    return [str(value) for field, value in values if _REFERENCES["claims"].search(field)]


def _unlisted(value: Any, rule: Rule, field: str) -> Iterator[str]:
    if isinstance(value, list):
        for item in value:
            yield from _unlisted(item, rule, field)
    elif callable(rule):
        if not rule(value):
            yield field
    elif isinstance(value, dict):
        for key, inner in value.items():
            if inner in (None, False, "", []):  # the same as leaving it out
                continue
            yield from _unlisted(inner, rule.get(key, lambda _: False), f"{field}.{key}")


def _reserved(metadata: Mapping[str, Any]) -> Iterator[str]:
    labels = _mapping(metadata, "labels")
    yield from (f"metadata.labels.{key}" for key, value in _OWN_LABELS.items() if labels.get(key) == value)
    for key, value in _mapping(metadata, "annotations").items():
        if _POWERFUL_ANNOTATION.search(key) and not re.match(r"runtime/default$|localhost/", str(value)):
            yield f"metadata.annotations.{key}"


def _values(value: Any, field: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list):
        for item in value:
            yield from _values(item, field)
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from _values(inner, f"{field}.{key}")
    elif value is not None:
        yield field, value


def _mapping(parent: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    value = parent.get(key)
    return value if isinstance(value, dict) else {}
