"""The labels and the port on which the operator and the datacenters that it runs must agree."""

TOPOLOGY_LABEL = "dasdec.io/topology"
HOST_LABEL = "dasdec.io/host"  # on a workload's pod: the datacenter that runs it
SERVICE_ANNOTATION = "dasdec.io/service"  # empty on a warm pod that has no user
HANDOFF_PORT = 7702
