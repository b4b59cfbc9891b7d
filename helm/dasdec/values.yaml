image:
  # No image is published. `make kind-up` and `make minikube-up` build and load one; elsewhere, push your own.
  repository: dasdec
  tag: dev
  pullPolicy: IfNotPresent
  # Secrets for a private registry, as [{name: ...}].
  pullSecrets: []

# The uid of every pod: a number, or `platform` to set none. `auto` is `platform` on OpenShift, and 65532 elsewhere.
podUser: auto

topology:
  # Create an EdgeTopology named after the release. If false, apply your own in the release's namespace.
  create: true
  # Its spec, as in docs/reference/topology.md. If you list `datacenters`, `fatTree` is ignored.
  spec:
    fatTree: {levels: 3, fanout: 2}
    leafCpu: 34
    # To count memory and GPUs too, see docs/reference/topology.md.
    # leafResources: {memory: 4Gi}

# Only for a tree that spans several clusters: which of the topology's sites this one is.
# See docs/tutorials/two-clusters.md.
site: ""
# The Service by which other sites reach a datacenter here. It has the port of that datacenter's `address`.
expose:
  # LoadBalancer or NodePort, for a site in another cluster.
  type: ClusterIP
  annotations: {}
  # More of its spec, such as loadBalancerSourceRanges.
  spec: {}

datacenter:
  # For each datacenter's own pod, not for its workloads.
  resources:
    requests: {cpu: 25m, memory: 96Mi}
    limits: {memory: 512Mi}
  # Each datacenter's volume. A change holds only for datacenters made after it.
  storage:
    size: 256Mi
    # Empty for the cluster's default class.
    className: ""

operator:
  # A topology with more datacenters, each of which is a pod, is refused.
  maxDatacenters: 100
  resources:
    requests: {cpu: 25m, memory: 128Mi}
    limits: {memory: 512Mi}
  # These two hold for all the chart's own pods. A datacenter takes its own from the topology.
  nodeSelector: {}
  tolerations: []

tls:
  # Mutual TLS between datacenters, and with every pod that calls them. It is on unless this is false.
  # If this is true, a port-forward needs a certificate too.
  enabled: null
  # For each of the next three that is not given, an upgrade keeps what the install has.
  # Whether a port-forward may administer with no certificate. At first it may, unless `enabled` is true.
  plaintextPortForward: null
  # Whether the operator issues and renews the certificates, as it does at first. If false, it expects your Secrets:
  # see docs/reference/chart.md.
  generate: null
  # The life of a generated certificate, at first 90. It is renewed after two thirds of this.
  days: null

workloads:
  # Let a class carry a pod template. The datacenters of such a topology may then create pods in this namespace.
  enabled: false
  # A template is held to the `baseline` Pod Security level, and may use no Secret but for pulling images, no existing
  # claim and no service account. These lists allow more, to whoever may edit a topology. A refusal names what to add.
  allow:
    # Names of objects in this namespace, such as [my-database].
    secrets: []
    claims: []
    serviceAccounts: []
    # Only DASDEC's own need be listed.
    configMaps: []
    # Fields of the template, such as [spec.hostNetwork, spec.volumes.hostPath].
    fields: []
  # Each instance's /var/run/dasdec is an emptyDir, unless its template names another scratch folder. `kubectl drain`
  # then needs --delete-emptydir-data.
  scratch:
    # A pod whose folder grows past this is evicted, and made again.
    size: 1Gi

# The claims that are made once a class has `state`. A change holds only for claims made after it. An empty className
# stands for that of the datacenters.
state:
  # Each datacenter's, for the folders of the services that it hosts. With ReadWriteOnce, their pods all run on the
  # datacenter's own node. With ReadWriteMany, they may run on any of its nodes.
  folders: {size: 10Gi, className: "", accessMode: ReadWriteOnce}
  # The root's, for every folder's last checkpoint, unless the topology's `archive` names a bucket.
  archive: {size: 50Gi, className: "", accessMode: ReadWriteOnce}

gateway:
  # The HAProxy beside each PoA, if the topology has a `gateway`. It must be 2.6 or later, with Lua and a shell.
  image: {repository: haproxy, tag: "2.6"}
  resources:
    requests: {cpu: 25m, memory: 64Mi}
    limits: {memory: 512Mi}

traffic:
  # Made-up users who arrive, roam and leave, to give the dashboards something to show. It needs topology.create.
  enabled: false
  users: 16
  # The mean time for which a user stays at one PoA.
  staySeconds: 5

disruptionBudget:
  # Have a node's drain take down only so many datacenters at a time. Their volumes must be able to follow them to
  # another node, or the drain waits for ever.
  enabled: false
  maxUnavailable: 1

networkPolicy:
  # Let only DASDEC's own pods, and those below, reach the datacenters, the workloads, the operator and the monitoring.
  enabled: true
  # NetworkPolicy peers that may call the grpc port and the workloads, as may this namespace's pods with the label
  # `dasdec.io/client: "true"`.
  clients: []
  # NetworkPolicy peers that may read the metrics ports, Prometheus and Grafana, such as your own Prometheus.
  scrapers: []
  # NetworkPolicy peers from which other sites dial. Empty for anywhere, which is allowed only with TLS.
  # An upgrade that gives none keeps those that the install had.
  sites: []

monitoring:
  # Run a Prometheus and a Grafana, already wired. They keep nothing across a restart.
  enabled: false
  # How often that Prometheus, or a PodMonitor, scrapes.
  scrapeInterval: 5s
  prometheus:
    image: {repository: prom/prometheus, tag: v3.13.5}
    retention: 1d
    # Of a volume that goes with the pod, from the datacenters' StorageClass.
    storageSize: 2Gi
    resources:
      requests: {cpu: 25m, memory: 128Mi}
      limits: {memory: 1Gi}
  grafana:
    # False leaves Prometheus alone.
    enabled: true
    image: {repository: grafana/grafana, tag: 12.4.15}
    resources:
      requests: {cpu: 25m, memory: 128Mi}
      limits: {memory: 512Mi}

  # The rest is for a Prometheus and a Grafana of your own, and does not depend on `enabled`.
  # kube-prometheus-stack takes only what is labelled `release: <its release name>`.
  podMonitor:
    enabled: false
    labels: {}
  # The alert rules, as a PrometheusRule.
  rules:
    enabled: false
    labels: {}
  # The dashboards, as ConfigMaps for Grafana's sidecar.
  dashboards:
    enabled: false
    labels: {grafana_dashboard: "1"}
