"""A checked topology: the whole tree, or one site's part of it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pydantic.alias_generators import to_camel

from dasdec.model import tree
from dasdec.model.amounts import CPU, Amounts
from dasdec.model.archive import BucketSettings
from dasdec.model.document import parse, validate
from dasdec.model.errors import InputError
from dasdec.model.gateway import GatewaySettings
from dasdec.model.local_config import LocalConfig, ServiceClass
from dasdec.model.node_config import NodeConfig
from dasdec.model.quantities import spell
from dasdec.model.spec import API_VERSION, EdgeTopology, amounts, seconds
from dasdec.model.text import read_text

MAX_FILE_BYTES = 16 * 2**20


class Topology:
    """Mappings are keyed by datacenter name, and list every parent before its children."""

    def __init__(self, document: EdgeTopology) -> None:
        spec = document.spec
        listed = tree.generate(spec.fat_tree) if spec.fat_tree else spec.datacenters or []
        self.name = document.metadata.name
        self.spec = spec
        self.level = tree.levels(listed)
        by_name = {entry.name: entry for entry in listed}
        self.entries = {name: by_name[name] for name in self.level}
        self.parent = {name: entry.parent for name, entry in self.entries.items()}
        self.root = next(iter(self.level))
        self.children: dict[str, list[str]] = {name: [] for name in self.level}
        for entry in listed:
            if entry.parent:
                self.children[entry.parent].append(entry.name)
        self.poas = [name for name, children in self.children.items() if not children and not self.level[name]]
        self.sites = tree.sites(list(self.entries.values()))  # empty if no datacenter names one
        self._check_own_site()
        self.capacity = {
            name: (self.level[name] + 1) * spec.leaf_cpu if entry.cpu is None else entry.cpu
            for name, entry in self.entries.items()
        }
        leaf_resources = amounts(spec.leaf_resources)
        self.resources = {  # besides CPU
            name: leaf_resources * (self.level[name] + 1) if entry.resources is None else amounts(entry.resources)
            for name, entry in self.entries.items()
        }
        self.paths: dict[str, tuple[str, ...]] = {}  # from each datacenter up to the root
        for name, parent in self.parent.items():
            self.paths[name] = (name, *(self.paths[parent] if parent else ()))
        self.classes = {entry.name: entry.resolve() for entry in spec.service_classes}
        self.migration_cost = spec.migration_cost
        self.settings = spec.protocol.resolve()
        self.link_delay_s = seconds(spec.link_delay)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        text = read_text(Path(path), MAX_FILE_BYTES)
        try:
            return cls(parse(text))._checked()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_spec(cls, spec: dict[str, Any], name: str = "default", *, interim: bool = False) -> Self:
        """From the `spec` of a document, spelt as in YAML. An `interim` one may have no host for some class."""
        topology = cls(
            validate({"apiVersion": API_VERSION, "kind": "EdgeTopology", "metadata": {"name": name}, "spec": spec})
        )
        return topology if interim else topology._checked()

    def _check_own_site(self) -> None:
        if (own := self.spec.site) is None:
            return
        if own not in self.sites.values():
            named = ", ".join(dict.fromkeys(self.sites.values()))[:200]
            raise InputError(f"spec.site: no datacenter is at {own}" + (f", only at {named}" if named else ""))
        for name in self._unlisted_branches():
            if self.sites[name] == own:
                raise InputError(f"spec.datacenters: {name!r} has no children, so it is a PoA and its level must be 0")

    def _unlisted_branches(self) -> list[str]:
        return [name for name, children in self.children.items() if self.level[name] and not children]

    def _checked(self) -> Self:
        """With several sites, the host of a class may be at one whose capacities are not given."""
        self._check_applications()
        return self if len(set(self.sites.values())) > 1 else self._with_hosts()

    def _check_applications(self) -> None:
        """A device that changes class has its instance replaced, which is right only within one application."""
        served = [(entry, entry.workload) for entry in self.spec.service_classes if entry.workload]
        programs = [(workload.template, workload.command, workload.env) for _, workload in served]
        unnamed = [entry.name for entry, _ in served if not entry.application]
        if self.spec.gateway and unnamed and any(program != programs[0] for program in programs):
            raise InputError(
                f"spec.serviceClasses: the classes behind the gateway run different workloads, so {unnamed[0]} needs "
                "`application`; give each program its own, and the tiers of one program the same"
            )

    def whole(self, purpose: str) -> Self:
        """Raises InputError unless the document describes every site. `purpose` is what needs that."""
        others = [site for site in dict.fromkeys(self.sites.values()) if site != self.spec.site]
        if self.spec.site and others:
            lack = f"is that of the site {self.spec.site} (spec.site), and does not describe {', '.join(others)[:200]}"
        elif unlisted := self._unlisted_branches():
            lack = f"does not list what lies beneath {unlisted[0]}, at the site {self.sites[unlisted[0]]}"
        else:
            return self._with_hosts()
        raise InputError(f"{purpose} needs every datacenter and its capacity, but this document {lack}")

    def _with_hosts(self) -> Self:
        """A class of CPU alone is never refused, so that a tree may be sized from nothing."""
        for index, entry in enumerate(self.classes.values()):
            if entry.resources and (problem := self._why_homeless(entry)):
                raise InputError(f"spec.serviceClasses[{index}]: no datacenter could ever host {entry.name}: {problem}")
        return self

    def _why_homeless(self, entry: ServiceClass) -> str:
        within = {name: level for name, level in self.level.items() if level < len(entry.cpu)}
        if any(self.has(name).covers(entry.needs(level)) for name, level in within.items()):
            return ""
        where = f"none at level {len(entry.cpu) - 1} or below"
        for resource, amount in entry.resources.items():
            if all(self.resources[name][resource] < amount for name in within):
                return f"it needs {spell(resource, amount)} of {resource}, and {where} has that much"
        return f"{where} has enough of {' and '.join(entry.needs(0))} together"

    @property
    def counts_resources(self) -> bool:
        """Whether any class needs more than CPU."""
        return any(entry.resources for entry in self.classes.values())

    def has(self, name: str) -> Amounts:
        """A datacenter's capacity in every resource."""
        return Amounts({CPU: self.capacity[name], **self.resources[name]})

    def replace(self, *, leaf_cpu: int | None = None, **protocol: str) -> Self:
        """A copy with another `leafCpu` or other `protocol` fields, such as `sfs_delay="1ms"`."""
        spec = self.spec.model_dump(by_alias=True, exclude_none=True)
        spec["protocol"] |= {to_camel(field): value for field, value in protocol.items()}
        if leaf_cpu is not None:
            spec["leafCpu"] = leaf_cpu
        return self.from_spec(spec, self.name, interim=True)

    def without_state(self) -> Self:
        """A copy that places services in the same way, and gives them no folders."""
        if not any(entry.state for entry in self.classes.values()):
            return self
        spec = self.spec.model_dump(by_alias=True, exclude_none=True)
        for entry in spec["serviceClasses"]:
            entry["trades"] = self.classes[entry["name"]].trades
            entry.get("workload", {}).pop("state", None)
        return self.from_spec(spec, self.name, interim=True)

    def with_leaf(self, resource: str, amount: int) -> Self:
        """A copy in which a PoA has that much, however little it is."""
        if resource == CPU:
            return self.replace(leaf_cpu=amount)
        spec = self.spec.model_dump(by_alias=True, exclude_none=True)
        spec.setdefault("leafResources", {})[resource] = amount
        return self.from_spec(spec, self.name, interim=True)

    def reach(self, poa: str, service_class: str) -> tuple[str, ...]:
        """The datacenters that may host a user of that class at that PoA, lowest first."""
        height = len(self.classes[service_class].cpu)
        return tuple(name for name in self.paths[poa] if self.level[name] < height)

    def subtree(self, name: str) -> Iterator[str]:
        yield name
        for child in self.children[name]:
            yield from self.subtree(child)

    def gateway(self, name: str) -> GatewaySettings | None:
        """Only a PoA has one."""
        return self.spec.gateway.resolve() if self.spec.gateway and not self.level[name] else None

    def archive(self, name: str) -> BucketSettings | None:
        """Only the root is told of it."""
        return self.spec.archive.resolve() if self.spec.archive and name == self.root else None

    def site_of(self, name: str) -> str | None:
        """None in a tree without sites."""
        return self.sites.get(name)

    def with_sites(self, config: NodeConfig) -> NodeConfig:
        """`config`, with what its datacenter is told of sites, and the `address` of a parent at another site."""
        if not self.sites:
            return config
        local, addresses = config.local, dict(config.addresses)
        parent = self.entries[local.parent] if local.parent else None
        if parent and parent.address and self.sites[parent.name] != self.sites[local.name]:
            addresses[parent.name] = parent.address
        return replace(
            config,
            addresses=addresses,
            sites={name: self.sites[name] for name in sorted((local.name, *local.ancestors, *local.parents))},
            plaintext_between_sites=bool(self.spec.allow_plaintext_between_sites),
        )

    def local_config(self, name: str) -> LocalConfig:
        subtree = list(self.subtree(name))
        return LocalConfig(
            name=name,
            level=self.level[name],
            capacity=self.capacity[name],
            draining=self.entries[name].draining,
            ancestors={above: self.level[above] for above in self.paths[name][1:]},
            children=tuple(self.children[name]),
            parents={child: below for below in subtree for child in self.children[below]},
            poas=tuple(below for below in subtree if not self.level[below]),
            classes=self.classes,
            migration_cost=self.migration_cost,
            settings=self.settings,
            resources=self.resources[name],
        )
