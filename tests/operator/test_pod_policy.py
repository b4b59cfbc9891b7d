import pytest
import yaml
from tests.operator.test_removal import hosts, place
from tests.operator.trees import OPTIONS, service_class, spec

from dasdec.operator.options import Allowances
from dasdec.operator.pod_policy import excesses

ORDINARY = """
metadata:
  labels: {app.kubernetes.io/name: notes, app.kubernetes.io/component: operator}
  annotations: {example.com/team: edge, prometheus.io/scrape: "true"}
spec:
  hostNetwork: false
  serviceAccountName: default
  automountServiceAccountToken: false
  imagePullSecrets: [{name: registry}]
  securityContext: {fsGroup: 0, sysctls: [{name: net.ipv4.ip_unprivileged_port_start, value: "0"}]}
  containers:
    - name: app
      image: notes
      ports: [{containerPort: 80}]
      envFrom: [{configMapRef: {name: notes}}]
      readinessProbe: {httpGet: {path: /, port: 80}, periodSeconds: 1}
      securityContext: {runAsUser: 0, privileged: false, capabilities: {add: [CHOWN, SETUID]}}
  volumes:
    - {name: a, configMap: {name: notes}}
    - {name: b, emptyDir: {}}
    - {name: c, ephemeral: {volumeClaimTemplate: {spec: {accessModes: [ReadWriteOnce]}}}}
"""

# Each is a piece of a template, and then the entries under workloads.allow that it needs.
OF_A_CONTAINER = """
securityContext: {privileged: true} => fields securityContext.privileged
securityContext: {capabilities: {add: [CHOWN, SYS_ADMIN]}} => fields securityContext.capabilities.add
securityContext: {procMount: Unmasked} => fields securityContext.procMount
securityContext: {seccompProfile: {type: Unconfined}} => fields securityContext.seccompProfile.type
securityContext: {appArmorProfile: {type: Unconfined}} => fields securityContext.appArmorProfile.type
securityContext: {seLinuxOptions: {type: spc_t}} => fields securityContext.seLinuxOptions.type
securityContext: {windowsOptions: {hostProcess: true}} => fields securityContext.windowsOptions.hostProcess
ports: [{containerPort: 80, hostPort: 80}] => fields ports.hostPort
livenessProbe: {httpGet: {host: elsewhere, port: 80}} => fields livenessProbe.httpGet.host
lifecycle: {preStop: {tcpSocket: {host: elsewhere}}} => fields lifecycle.preStop.tcpSocket.host
env: [{name: A, valueFrom: {secretKeyRef: {name: edge-ca, key: ca.key}}}] => secrets edge-ca
envFrom: [{secretRef: {name: edge-ca}}] => secrets edge-ca
envFrom: [{configMapRef: {name: edge-p0}}] => configMaps edge-p0
"""
OF_A_POD = """
hostNetwork: true => fields spec.hostNetwork
hostPID: true => fields spec.hostPID
hostIPC: true => fields spec.hostIPC
nodeName: control-plane => fields spec.nodeName
priorityClassName: system-node-critical => fields spec.priorityClassName
notInventedYet: {} => fields spec.notInventedYet
ephemeralContainers: [{securityContext: {privileged: true}}] => fields spec.ephemeralContainers
securityContext: {sysctls: [{name: kernel.msgmax, value: "1"}]} => fields spec.securityContext.sysctls.name
volumes: [{hostPath: {path: /}}] => fields spec.volumes.hostPath
volumes: [{secret: {secretName: edge-ca}}] => secrets edge-ca
volumes: [{projected: {sources: [{secret: {name: edge-ca}}]}}] => secrets edge-ca
volumes: [{csi: {nodePublishSecretRef: {name: edge-ca}}}] => fields spec.volumes.csi, secrets edge-ca
volumes: [{configMap: {name: edge-p0}}] => configMaps edge-p0
volumes: [{persistentVolumeClaim: {claimName: edge-p0}}] => claims edge-p0
volumes: [{ephemeral: {volumeClaimTemplate: {spec: {dataSource: {name: edge-p0}}}}}] => \
fields spec.volumes.ephemeral.volumeClaimTemplate.spec.dataSource, claims edge-p0
volumes: [{ephemeral: {volumeClaimTemplate: {metadata: {labels: {dasdec.io/topology: edge}}}}}] => \
fields spec.volumes.ephemeral.volumeClaimTemplate.metadata.labels
serviceAccountName: edge-operator => serviceAccounts edge-operator
serviceAccount: edge-operator => serviceAccounts edge-operator
automountServiceAccountToken: true => serviceAccounts default
volumes: [{projected: {sources: [{serviceAccountToken: {path: token}}]}}] => serviceAccounts default
"""
OF_METADATA = """
labels: {app.kubernetes.io/name: dasdec} => fields metadata.labels.app.kubernetes.io/name
annotations: {container.apparmor.security.beta.kubernetes.io/app: unconfined} => \
fields metadata.annotations.container.apparmor.security.beta.kubernetes.io/app
annotations: {k8s.v1.cni.cncf.io/networks: host} => fields metadata.annotations.k8s.v1.cni.cncf.io/networks
"""


def cases(table, wrap, prefix=""):
    for line in table.strip().splitlines():
        piece, needs = line.split(" => ")
        entries = [tuple(need.split()) for need in needs.replace("fields ", f"fields {prefix}").split(", ")]
        yield pytest.param(wrap(yaml.safe_load(piece)), entries, id=prefix + piece)


def needs(template, **allow):
    found = excesses(template, Allowances(**allow), lambda name: name == "edge-p0")
    return [(excess.allowance, excess.entry) for excess in found]


def with_template(**pod):
    return spec("cloud p0<cloud", serviceClasses=[service_class("rt", 2), app(**pod)])


def app(**pod):
    return service_class("app", 2, workload={"template": {"spec": {"containers": [{"name": "app"}], **pod}}})


def test_an_ordinary_application_needs_nothing():
    assert needs(yaml.safe_load(ORDINARY)) == []


@pytest.mark.parametrize(
    ("template", "entries"),
    [
        *cases(OF_A_CONTAINER, lambda piece: {"spec": {"containers": [{}, piece]}}, "spec.containers."),
        *cases(OF_A_CONTAINER, lambda piece: {"spec": {"initContainers": [piece]}}, "spec.initContainers."),
        *cases(OF_A_POD, lambda piece: {"spec": piece}),
        *cases(OF_METADATA, lambda piece: {"metadata": piece}),
    ],
)
def test_a_template_that_reaches_beyond_its_pod_needs_just_what_its_refusal_names(template, entries):
    assert needs(template) == entries
    assert needs(template, **{allowance: ["another"] for allowance, _ in entries}) == entries
    for allowance, entry in entries:
        assert needs(template, **{allowance: [entry]}) == [each for each in entries if each != (allowance, entry)]


@pytest.mark.parametrize(
    ("pod", "advice"),
    [
        (
            {"containers": [{"name": "app", "securityContext": {"privileged": True}}]},
            "needs 'spec.containers.securityContext.privileged' in the chart value workloads.allow.fields",
        ),
        (
            {"volumes": [{"secret": {"secretName": "edge-ca"}}]},
            "spec.volumes.secret.secretName needs 'edge-ca' in the chart value workloads.allow.secrets",
        ),
        ({"volumes": [{"configMap": {"name": "edge-p0"}}]}, "'edge-p0' in the chart value workloads.allow.configMaps"),
        ({"volumes": [{"configMap": {"name": "far-p0"}}]}, "'far-p0' in the chart value workloads.allow.configMaps"),
    ],
)
async def test_the_operator_refuses_it_and_tells_no_datacenter(clusters, pod, advice):
    cluster = clusters(workload_account="hosts")
    metadata = {"name": "far-p0", "labels": {"app.kubernetes.io/name": "dasdec"}}
    cluster.api.store({"kind": "ConfigMap", "metadata": metadata})
    cluster.set_spec(with_template(**pod))
    await cluster.reconcile()
    assert cluster.condition("Accepted")["reason"] == "WorkloadForbidden"
    assert advice in cluster.condition("Accepted")["message"]
    assert ("ConfigMap", "edge-p0") not in cluster.api.objects


async def test_a_running_tree_that_is_no_longer_allowed_keeps_its_users_and_is_still_upgraded(clusters):
    cluster = clusters(workload_account="hosts", workloads_allow=Allowances(fields=["spec.hostNetwork"]))
    await cluster.become(with_template(hostNetwork=True))
    await place(cluster, "alice", "p0")
    cluster.restart_operator(OPTIONS.model_copy(update={"workload_account": "hosts", "image": "dasdec:newer"}))
    assert "the previous spec goes on running" in await cluster.until("WorkloadForbidden")
    await cluster.run_pods()
    await cluster.linked()
    assert cluster.api.get("Pod", "p0")["spec"]["containers"][0]["image"] == "dasdec:newer"
    assert await hosts(cluster) == {"alice": "cloud"}
    await cluster.become(with_template())
    assert await hosts(cluster) == {"alice": "cloud"}
