# The cluster that `make kind-up` creates. One node is enough: each datacenter is a pod.
apiVersion: kind.x-k8s.io/v1alpha4
kind: Cluster
name: dasdec
nodes:
  - role: control-plane
