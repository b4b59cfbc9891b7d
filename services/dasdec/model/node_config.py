"""The file that configures one datacenter's process. It is plain JSON, so that a pod need not load pydantic."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Self

from dasdec.model.amounts import Amounts
from dasdec.model.errors import InputError
from dasdec.model.gateway import GatewaySettings
from dasdec.model.local_config import LocalConfig, ServiceClass, Settings

_LOCAL_KEY = "site"  # as released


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
            settings, classes = self.local.settings, self.local.classes.values()
            fixed["the lease or the overlap at a gateway"] = settings.lease_s, settings.overlap_s
            fixed["a gateway's classes, or their assignPath"] = {
                entry.name: entry.workload.get("assignPath") for entry in classes if entry.workload
            }
        return fixed

    @property
    def fixed_digest(self) -> str:
        return _digest(self.fixed)

    def to_json(self) -> str:
        fields = {name: value for name, value in asdict(self).items() if value is not None}
        fields[_LOCAL_KEY] = local = fields.pop("local")
        newer = [(entry, name) for entry in local["classes"].values() for name in ("resources", "closed")]
        for entry, name in (*newer, (local, "resources"), (fields, "sites"), (fields, "plaintext_between_sites")):
            if not entry[name]:
                del entry[name]  # an older datacenter refuses a field that it does not know
        return json.dumps(fields, indent=1)

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            fields = json.loads(text)
            local = fields.pop(_LOCAL_KEY)
            local |= {
                "children": tuple(local["children"]),
                "poas": tuple(local["poas"]),
                "settings": Settings(**local["settings"]),
                "resources": Amounts(local.get("resources", {})),
                "classes": {
                    name: ServiceClass(
                        name,
                        tuple(entry["cpu"]),
                        tuple(entry["cost"]),
                        entry["workload"],
                        entry.get("priority", 0),
                        Amounts(entry.get("resources", {})),
                        entry.get("closed", False),
                    )
                    for name, entry in local["classes"].items()
                },
            }
            if gateway := fields.get("gateway"):
                fields["gateway"] = GatewaySettings(**gateway)
            return cls(
                **fields | {"local": LocalConfig(**local), "closed_classes": tuple(fields.get("closed_classes", ()))}
            )
        except KeyError as error:
            raise InputError(f"the datacenter's configuration lacks the field {error}") from None
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"the datacenter's configuration is malformed: {error}") from None
