"""The file that configures one datacenter's process. It is plain JSON, so that a pod need not load pydantic."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self

import msgspec

from dasdec.model.amounts import Amounts
from dasdec.model.archive import BucketSettings
from dasdec.model.errors import InputError
from dasdec.model.gateway import GatewaySettings
from dasdec.model.local_config import LocalConfig

_LOCAL_KEY = "site"  # what the file calls `local`


def _digest(fields: object) -> str:
    """Numbers are compared as floats, since 1 and 1.0 are one setting."""
    canonical = json.dumps(json.loads(json.dumps(fields), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()[:12]


@dataclass(frozen=True)
class NodeConfig:
    topology: str
    identity: str  # stamps the store, so that a datacenter never starts from another topology's state
    local: LocalConfig
    addresses: Mapping[str, str]  # the parent's and the children's, as HOST:PORT or, in a local cluster, a Unix socket
    cpu_unit: str = "10m"
    closed: bool = False  # this PoA is being removed, so no more users may attach
    closed_classes: tuple[str, ...] = ()  # likewise for new users of these classes
    gateway: GatewaySettings | None = None
    sites: Mapping[str, str] = field(default_factory=dict)  # of itself, its ancestors and its descendants; or empty
    plaintext_between_sites: bool = False
    topology_uid: str | None = None  # of the EdgeTopology that owns its workloads' pods, if that is not `identity`
    archive: BucketSettings | None = None  # at the root, unless its archive is a directory

    @property
    def site(self) -> str | None:
        return self.sites.get(self.local.name)

    def is_foreign(self, name: str) -> bool:
        """Whether that ancestor or descendant is at another site."""
        return self.sites.get(name, self.site) != self.site

    def identity_shared_with(self, neighbour: str) -> str:
        """What both ends of a link call their tree. Each site has its own `identity`, so sites go by the name."""
        return self.topology if self.is_foreign(neighbour) else self.identity

    @cached_property
    def digest(self) -> str:
        """Names this configuration. It is the same for whoever writes it and whoever reads it."""
        return _digest(json.loads(self.to_json()))

    @property
    def fixed(self) -> dict[str, object]:
        """All that a running process cannot change, each under the name that a refusal gives it."""
        fixed: dict[str, object] = {
            "the topology's name": self.topology,
            "the topology's identity": self.identity,
            "the datacenter's name": self.local.name,
            "cpuUnit": self.cpu_unit,
            "the gateway": self.gateway and asdict(self.gateway),
        }
        if self.gateway:  # HAProxy's configuration holds these
            workloads = [entry.workload for entry in self.local.classes.values() if entry.workload]
            fixed["the lease at a gateway"] = self.local.settings.gateway_lease_s
            fixed["the assignPaths that a gateway hides"] = sorted(
                {path for workload in workloads if (path := workload.get("assignPath"))}
            )
        if self.archive:
            fixed["the archive"] = asdict(self.archive)
        return fixed

    @property
    def fixed_digest(self) -> str:
        return _digest(self.fixed)

    def to_json(self) -> str:
        fields = {name: value for name, value in asdict(self).items() if value is not None}
        fields[_LOCAL_KEY] = fields.pop("local")
        return json.dumps(fields, indent=1)

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            fields = msgspec.json.decode(text, type=dict[str, Any])
            renamed = {"local" if key == _LOCAL_KEY else key: value for key, value in fields.items()}
            config = msgspec.convert(renamed, cls, dec_hook=_amounts)
            _refuse_unknown(renamed, asdict(config), "$")
        except msgspec.MsgspecError as error:
            problem = re.sub(r"`(\$\.)?local\b", rf"`\g<1>{_LOCAL_KEY}", str(error))
            raise InputError(f"the datacenter's configuration is malformed: {problem}") from None
        return config


def _amounts(_kind: type, value: object) -> Amounts:
    return Amounts(msgspec.convert(value, dict[str, int]))


def _refuse_unknown(given: dict[str, Any], known: dict[str, Any], path: str) -> None:
    """msgspec skips a field that a dataclass lacks, so a misspelt setting would silently take its default."""
    for key, value in given.items():
        if key not in known:
            raise msgspec.ValidationError(f"Object contains unknown field `{key}` - at `{path}`")
        if isinstance(value, dict):
            _refuse_unknown(value, known[key], f"{path}.{key}")
