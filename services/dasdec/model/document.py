"""Parses and validates a topology document, and words what is wrong with it."""

import difflib
import re
from collections.abc import Hashable, Iterator
from typing import Any

import yaml
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dasdec.model import spec
from dasdec.model.errors import InputError
from dasdec.model.names import NAME_PATTERN

_MAX_NODES = 2_000_000
_MAX_DEPTH = 64
_LEADING_ZERO = re.compile(r"[-+]?0[0-9_]+")
_EXPONENT = re.compile(r"[0-9.]+[eE][-+]?[0-9]+")
_PATTERN_HINTS = {
    spec.BUCKET_PATTERN: "a bucket's name: 3 to 63 lower-case letters, digits, '-' and '.'",
    spec.PREFIX_PATTERN: "a path such as edge/folders, of letters, digits, '-', '_' and '.'",
    spec.ENDPOINT_PATTERN: "a URL with no path and no password, such as https://s3.example.net",
    spec.REGION_PATTERN: "a region such as eu-west-1",
    spec.SECRET_PATTERN: "a Secret's name: lower-case letters, digits, '-' and '.'",
    NAME_PATTERN: "a name of up to 63 lower-case letters, digits and inner hyphens",
    spec.PATH_PATTERN: "a path such as /assign, of letters, digits and - . _ ~",
    spec.ADDRESS_PATTERN: "HOST:PORT, such as cloud.example.net:7700",
    spec.QUANTITY_PATTERN: "a CPU quantity such as 10m",
}


class _Doubtful(int):
    """A whole number that YAML reads otherwise than a person does."""

    problem: str


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Refuses a repeated key, of which PyYAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        mapping: dict[Hashable, Any] = super().construct_mapping(node, deep)
        return mapping

    def construct_whole_number(self, node: yaml.ScalarNode) -> int:
        value: int = self.construct_yaml_int(node)
        number = _Doubtful(value)
        if ":" in node.value:
            number.problem = f"{node.value} has a colon, so YAML reads it in base 60, as {value}"
        elif _LEADING_ZERO.fullmatch(node.value) and value != (decimal := int(node.value.replace("_", ""))):
            number.problem = (
                f"{node.value} has a leading zero, so kubectl reads it as the octal number {value}; "
                f"write {decimal} or {value}, or put a name in quotes"
            )
        else:
            return value
        return number


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)


def parse(text: str) -> spec.EdgeTopology:
    try:
        _check_size(text)
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{where}this is not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"this is not valid YAML: {str(error).splitlines()[0]}") from None
    return validate(_settle_numbers(_choose(list(_objects(documents))), ""))


def validate(document: dict[str, Any]) -> spec.EdgeTopology:
    try:
        return spec.EdgeTopology.model_validate(document)
    except ValidationError as error:
        # A misspelt field also shows as a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda details: (details["type"] != "extra_forbidden", -len(details["loc"])))
        raise InputError(f"{_path(first)}: {_reason(first)}") from None


def _objects(documents: list[Any]) -> Iterator[dict[str, Any]]:
    """`kubectl get -o yaml` wraps what it finds in a List."""
    for document in documents:
        if not isinstance(document, dict):
            raise InputError(f"expected a YAML document of kind EdgeTopology, not {repr(document)[:40]}")
        if str(document.get("kind")).endswith("List") and isinstance(items := document.get("items") or [], list):
            yield from _objects(items)
        else:
            yield document


def _choose(objects: list[dict[str, Any]]) -> dict[str, Any]:
    """A manifest may hold a Namespace and more beside the topology."""
    ours = [entry for entry in objects if entry.get("kind") == "EdgeTopology"]
    if len(ours) > 1:
        names = (entry["metadata"].get("name") for entry in ours if isinstance(entry.get("metadata"), dict))
        raise InputError(f"there are {len(ours)} EdgeTopologies ({', '.join(map(str, names))[:200]}); keep one")
    # One whose kind is missing or misspelt is taken, so that validation says so.
    ours = ours or [entry for entry in objects if "kind" not in entry or "dasdec" in str(entry.get("apiVersion"))]
    if not ours:
        kinds = ", ".join(dict.fromkeys(str(entry["kind"]) for entry in objects))[:200]
        raise InputError("there is no EdgeTopology" + (f", only {kinds}" if kinds else " in it"))
    return ours[0]


def _settle_numbers(value: Any, path: str) -> Any:
    """A pod template is read as kubectl reads it, since a file's mode there is meant to be octal."""
    if isinstance(value, dict):
        return {key: _settle_numbers(item, f"{path}.{key}") for key, item in value.items()}
    if isinstance(value, list):
        return [_settle_numbers(item, f"{path}[{index}]") for index, item in enumerate(value)]
    if not isinstance(value, _Doubtful):
        return value
    if path.startswith(".spec.") and ".template." not in path:
        raise InputError(f"{path[1:]}: {value.problem}")
    return int(value)


def _check_size(text: str) -> None:
    """Deep nesting overflows the parser's stack, and aliases of aliases expand without bound."""
    sizes: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []
    nodes = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, nodes))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            sizes[anchor] = nodes - before
        elif isinstance(event, yaml.AliasEvent) and any(event.anchor == anchor for anchor, _ in open_collections):
            raise yaml.YAMLError(f"*{event.anchor} stands inside what it names")
        nodes += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if nodes > _MAX_NODES or len(open_collections) > _MAX_DEPTH:
            raise yaml.YAMLError(f"it is past the limit of {_MAX_NODES:,} nodes or {_MAX_DEPTH} levels of nesting")


def _path(details: ErrorDetails) -> str:
    # Pydantic puts the branch of a union that it tried into the location.
    parts = [part for part in details["loc"] if not re.match(r"constrained-|list\[", str(part))]
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")


def _reason(details: ErrorDetails) -> str:
    given = repr(details["input"])[:80]
    match details["type"]:
        case "extra_forbidden":
            known = [
                field.alias or "" for model in spec.Schema.__subclasses__() for field in model.model_fields.values()
            ]
            field = str(details["loc"][-1])
            close = [name for name in difflib.get_close_matches(field, known, 1) if name != field]
            return "unknown field" + (f"; did you mean {close[0]!r}?" if close else "")
        case "missing":
            return "this field is required"
        case "string_pattern_mismatch":
            return f"{given} is not {_PATTERN_HINTS[details['ctx']['pattern']]}"
        case "value_error":
            return str(details["ctx"]["error"])
        case "int_type" | "float_type" if _LEADING_ZERO.fullmatch(str(details["input"])):
            return f"{given} is read as text; write the number with no leading zero and no quotes"
        case "int_type" | "float_type" if _EXPONENT.fullmatch(str(details["input"])):
            return f"{given} is read as text; write the number with no exponent and no quotes"
        case "string_type" if isinstance(details["input"], int | float):
            return f"YAML reads this as {given}, not as text; put it in quotes"
        case "model_type":
            return f"expected a mapping of fields, not {given}"
        case "too_long" | "too_short":
            return details["msg"].replace(" after validation", "")
    return f"{details['msg'].removeprefix('Input ')}, not {given}"
