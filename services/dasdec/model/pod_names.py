"""The labels, names and ports on which the operator and the datacenters that it runs must agree."""

TOPOLOGY_LABEL = "dasdec.io/topology"
HOST_LABEL = "dasdec.io/host"  # on a workload's pod: the datacenter that runs it
STATEFUL_LABEL = "dasdec.io/stateful"  # "true" on a pod that mounts its datacenter's claim
SERVICE_ANNOTATION = "dasdec.io/service"  # empty on a warm pod that has no user
HANDOFF_PORT = 7702
FREEZER_PORT = 7703
FREEZER_CONTAINER = "dasdec-freezer"
STATE_VOLUME = "dasdec-state"  # in a stateful pod: its datacenter's claim, which has every user's folder
