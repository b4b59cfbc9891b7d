"""Derives the `EdgeTopology` CustomResourceDefinition from the schema of the file format."""

from collections.abc import Iterator
from typing import Any

from dasdec.model.durations import DURATION_PATTERN
from dasdec.model.names import NAME_PATTERN
from dasdec.model.quantities import QUANTITY_PATTERN
from dasdec.model.spec import API_VERSION, TopologySpec

GROUP, VERSION = API_VERSION.split("/")
KIND = "EdgeTopology"
PLURAL = "edgetopologies"

Schema = dict[str, Any]

_ANYTHING = {"x-kubernetes-preserve-unknown-fields": True}


def _rules(*rules: tuple[str, str]) -> Schema:
    return {"x-kubernetes-validations": [{"rule": rule, "message": message} for rule, message in rules]}


def _one_of(first: str, second: str) -> tuple[str, str]:
    return f"has(self.{first}) != has(self.{second})", f"give exactly one of {first} and {second}"


def _keyed_by(key: str) -> Schema:
    return {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": [key]}


_NEEDS_UNIT = ("type(self) == string || self == 0", "a duration needs a unit: for 30 seconds, write 30s")

# What the API server can refuse by itself. Unknown parents and cycles are past CEL's budget, and left to the operator.
_EXTRAS: dict[str, Schema] = {
    "spec": _rules(_one_of("fatTree", "datacenters")),
    "spec.datacenters": _keyed_by("name")
    | _rules(("self.exists_one(d, !has(d.parent))", "a tree has one root: exactly one entry must have no parent")),
    "spec.datacenters[]": _rules(
        ("!has(self.parent) || self.parent != self.name", "a datacenter cannot be its own parent")
    ),
    "spec.serviceClasses": _keyed_by("name"),
    "spec.serviceClasses[]": _rules(
        _one_of("cpu", "sla"),
        _one_of("cost", "sla"),
        (
            "!has(self.cpu) || !has(self.cost) || size(self.cpu) == size(self.cost)",
            "cpu and cost must have the same length: one entry a level",
        ),
    ),
    "spec.serviceClasses[].workload": _rules(
        _one_of("template", "command"),
        ("!has(self.warm) || self.warm == 0 || has(self.assignPath)", "warm needs assignPath"),
    ),
    "spec.gateway": _rules(("(self.auth == 'jwt') == has(self.key)", "auth: jwt needs key, and auth: none takes none")),
    "spec.protocol": {"default": {}},  # its fields have defaults of their own
}

_CONDITION = {
    "type": "object",
    "required": ["type", "status", "reason", "message", "lastTransitionTime"],
    "properties": {
        "type": {"type": "string"},
        "status": {"type": "string", "enum": ["True", "False", "Unknown"]},
        "reason": {"type": "string"},
        "message": {"type": "string"},
        "observedGeneration": {"type": "integer", "format": "int64"},
        "lastTransitionTime": {"type": "string", "format": "date-time"},
    },
}

_STATUS = {
    "type": "object",
    "description": "What the operator last saw.",
    # With no status at all, `helm --wait` and other readers of kstatus would take a new topology for ready.
    "default": {"observedGeneration": -1},
    "properties": {
        "observedGeneration": {"type": "integer", "format": "int64", "description": "The generation described here."},
        "conditions": {
            "type": "array",
            "description": "Ready, Accepted, Drained, the doctor's checks, and others that the manual lists.",
            "items": _CONDITION,
            **_keyed_by("type"),
        },
        "datacenters": {"type": "integer", "description": "How many datacenters should be running here."},
        "readyDatacenters": {"type": "integer", "description": "How many are ready, with their latest configuration."},
        "rootService": {"type": "string", "description": "The Service of the root, or of this site's top datacenter."},
        "authority": {"type": "string", "description": "This site's public certificate, for other sites to enrol."},
        "running": {"type": "object", "description": "The operator's record of the tree that runs.", **_ANYTHING},
    },
}

_READY = '.status.conditions[?(@.type=="Ready")]'
_COLUMNS = [
    {"name": "Ready", "type": "string", "jsonPath": f"{_READY}.status"},
    {"name": "Reason", "type": "string", "jsonPath": f"{_READY}.reason"},
    {"name": "Datacenters", "type": "integer", "jsonPath": ".status.datacenters"},
    {"name": "Up", "type": "integer", "jsonPath": ".status.readyDatacenters"},
    {"name": "Root", "type": "string", "jsonPath": ".status.rootService"},
    {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
    {"name": "Message", "type": "string", "jsonPath": f"{_READY}.message", "priority": 1},
]


def definition() -> dict[str, Any]:
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{PLURAL}.{GROUP}"},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": {"kind": KIND, "plural": PLURAL, "singular": KIND.lower(), "shortNames": ["etop"]},
            "versions": [
                {
                    "name": VERSION,
                    "served": True,
                    "storage": True,
                    "subresources": {"status": {}},
                    "additionalPrinterColumns": _COLUMNS,
                    "schema": {"openAPIV3Schema": schema()},
                }
            ],
        },
    }


def schema() -> Schema:
    source = TopologySpec.model_json_schema()
    spec = _structural(source, source.pop("$defs"), "spec")
    return {
        "type": "object",
        "description": "A tree of datacenters, and the classes of service that they place.",
        "required": ["spec"],
        "properties": {"spec": {"description": "The tree that should run.", **spec}, "status": _STATUS},
        **_rules(
            (
                f"self.metadata.name.matches('{NAME_PATTERN}')",
                "the name must be up to 63 lower-case letters, digits and inner hyphens",
            )
        ),
    }


def missing_fields(served: Schema) -> list[str]:
    """The fields that this release knows and the cluster's CRD does not. The API server would drop them."""
    return sorted(set(_fields(schema(), "")) - set(_fields(served, "")))


def _fields(node: Schema, path: str) -> Iterator[str]:
    for name, child in node.get("items", node).get("properties", {}).items():
        yield path + name
        yield from _fields(child, f"{path}{name}.")


def _structural(node: Schema, models: dict[str, Schema], path: str) -> Schema:
    """Rewrites pydantic's JSON Schema in the subset that Kubernetes takes: no references, unions or nulls."""
    node = dict(node)
    if choices := [choice for choice in node.pop("anyOf", []) if choice != {"type": "null"}]:
        node = (choices[0] if len(choices) == 1 else _ANYTHING) | node
    if reference := node.pop("$ref", None):
        node = models[reference.rpartition("/")[2]] | node
    node.pop("title", None)
    if (default := node.pop("default", None)) is not None:
        node["default"] = _without_nulls(default)
    if "exclusiveMinimum" in node:
        node |= {"minimum": node["exclusiveMinimum"], "exclusiveMinimum": True}
    if "exclusiveMaximum" in node:
        node |= {"maximum": node["exclusiveMaximum"], "exclusiveMaximum": True}
    if isinstance(node.get("additionalProperties"), bool) and node.pop("additionalProperties"):
        node |= _ANYTHING
    if node.get("pattern") == DURATION_PATTERN:
        del node["type"]  # YAML reads a bare 0 as a number
        node |= {"x-kubernetes-int-or-string": True} | _rules(_NEEDS_UNIT)
    if path.endswith((".resources", ".leafResources")):
        node["additionalProperties"] = {"x-kubernetes-int-or-string": True, "pattern": QUANTITY_PATTERN}
    if "$ref" in node.get("additionalProperties", {}):
        node["additionalProperties"] = _structural(node["additionalProperties"], models, f"{path}[]")
    if "items" in node:
        node["items"] = _structural(node["items"], models, f"{path}[]")
    if fields := node.get("properties"):
        node["properties"] = {name: _structural(field, models, f"{path}.{name}") for name, field in fields.items()}
    return node | _EXTRAS.get(path, {})


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value
