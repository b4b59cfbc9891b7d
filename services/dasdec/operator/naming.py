"""The names, labels and ports by which Kubernetes knows a datacenter. The chart relies on the same."""

import hashlib

TOPOLOGY_LABEL = "dasdec.io/topology"
DATACENTER_LABEL = "dasdec.io/datacenter"
HOST_LABEL = "dasdec.io/host"
MANAGED_BY_LABEL = "app.kubernetes.io/managed-by"
MANAGER = "dasdec-operator"

GRPC_PORT = 7700
HEALTH_PORT = 7701
METRICS_PORT = 9090

# A StatefulSet's name, a hyphen and a hash of ten characters must fit in a label.
_MAX_NAME = 52


def object_name(topology: str, datacenter: str) -> str:
    """The name of a datacenter's StatefulSet, Service, ConfigMap and volume claim."""
    name = f"{topology}-{datacenter}"
    if name[0].isdigit():  # a Service's name must begin with a letter
        name = f"dc-{name}"
    if len(name) > _MAX_NAME:
        name = f"{name[: _MAX_NAME - 9]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return name


def address(topology: str, datacenter: str) -> str:
    """Where a pod of the same namespace finds the datacenter."""
    return f"{object_name(topology, datacenter)}:{GRPC_PORT}"


def datacenter_secret(topology: str, datacenter: str) -> str:
    return f"{object_name(topology, datacenter)}-tls"


def admin_secret(topology: str) -> str:
    return f"{topology}-admin"


def client_secret(topology: str) -> str:
    return f"{topology}-client"


def authority_secret(topology: str) -> str:
    return f"{topology}-ca"
