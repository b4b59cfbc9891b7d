"""The names, labels and ports by which Kubernetes knows a datacenter. The chart relies on the same."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Set

from dasdec.model.pod_names import HANDOFF_PORT as HANDOFF_PORT
from dasdec.model.pod_names import HOST_LABEL as HOST_LABEL
from dasdec.model.pod_names import SERVICE_ANNOTATION as SERVICE_ANNOTATION
from dasdec.model.pod_names import STATEFUL_LABEL as STATEFUL_LABEL
from dasdec.model.pod_names import TOPOLOGY_LABEL as TOPOLOGY_LABEL

DATACENTER_LABEL = "dasdec.io/datacenter"
EXPOSES_LABEL = "dasdec.io/exposes"  # on the Service by which other sites reach that datacenter
MANAGED_BY_LABEL = "app.kubernetes.io/managed-by"
MANAGER = "dasdec-operator"

IDENTITY_ANNOTATION = "dasdec.io/identity"  # on a claim: what its store is stamped with
FOLDER_ANNOTATION = "dasdec.io/folder"  # on a claim: the subfolder to use, because the top holds a removed datacenter's

GRPC_PORT = 7700
HEALTH_PORT = 7701
GATEWAY_PORT = 8080
METRICS_PORT = 9090

SECRET_SUFFIX = "-tls"

# A StatefulSet's name, a hyphen and a hash of ten characters must fit in a label.
_MAX_NAME = 52
_SPARE_NAMES = 16


def candidates(topology: str, datacenter: str) -> Iterator[str]:
    """The names that a datacenter's StatefulSet, Service, ConfigMap and volume claim may have, the usual one first.

    That one is ambiguous: `a-b-c` is both `c` of the topology `a-b`, and `b-c` of `a`. Hence the spares.
    """
    name = f"{topology}-{datacenter}".replace(".", "-")
    if name[0].isdigit():  # a Service's name must begin with a letter
        name = f"dc-{name}"
    yield name if len(name) <= _MAX_NAME else _with_hash(name, name)
    for spare in range(_SPARE_NAMES):
        yield _with_hash(name, f"{topology}/{datacenter}/{spare}")


def for_sites(datacenter: str) -> str:
    """Its Service for other sites is named as a datacenter of this name would be. No real one has a dot."""
    return f"{datacenter}.sites"


def _with_hash(name: str, of: str) -> str:
    return f"{name[: _MAX_NAME - 9]}-{hashlib.sha256(of.encode()).hexdigest()[:8]}"


class Names:
    """Gives each datacenter of a topology the first candidate that is free. One that has objects keeps their name.

    `held` has the names of each datacenter's live objects. `claim` says whether nothing else of DASDEC's has a name.
    """

    def __init__(
        self, namespace: str, topology: str, held: Mapping[str, Set[str]], claim: Callable[[str], bool]
    ) -> None:
        self._namespace = namespace
        self._topology = topology
        self._claim = claim
        self._given: dict[str, str] = {}
        for datacenter, names in held.items():
            if name := next(filter(names.__contains__, candidates(topology, datacenter)), None):
                self._given[datacenter] = name
        self._used = set(self._given.values())

    def of(self, datacenter: str) -> str:
        if datacenter not in self._given:
            for name in candidates(self._topology, datacenter):
                if name not in self._used and self._claim(name):
                    break
            self._given[datacenter] = name  # if even the last is taken, admission reports the conflict
            self._used.add(name)
        return self._given[datacenter]

    def address(self, datacenter: str) -> str:
        """Never the bare name. To the pod `town-metro-0` that is itself, by /etc/hosts, and not `metro-0`'s Service."""
        return f"{self.of(datacenter)}.{self._namespace}.svc:{GRPC_PORT}"

    def secret(self, datacenter: str) -> str:
        return self.of(datacenter) + SECRET_SUFFIX


def folders_claim(name: str) -> str:
    """`name` is that of the datacenter's other objects, which never has a dot."""
    return f"{name}.folders"


def archive_claim(topology: str) -> str:
    return f"{topology}.archive"


def admin_secret(topology: str) -> str:
    return f"{topology}-admin"


def client_secret(topology: str) -> str:
    return f"{topology}-client"


def authority_secret(topology: str) -> str:
    return f"{topology}-ca"


def trust_config_map(topology: str) -> str:
    """With a dot, so that it is not the ConfigMap of a datacenter named trust."""
    return f"{topology}.trust"
