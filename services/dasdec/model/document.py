"""Parses and validates a topology document, and words what is wrong with it."""

import difflib
import re
from collections.abc import Hashable
from typing import Any

import yaml
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dasdec.model import spec
from dasdec.model.errors import InputError
from dasdec.model.names import NAME_PATTERN

_MAX_NODES = 2_000_000
_MAX_DEPTH = 64
_PATTERN_HINTS = {
    NAME_PATTERN: "a name of up to 63 lower-case letters, digits and inner hyphens",
    spec.DURATION_PATTERN: "a duration such as 22us, 5ms or 10s",
    spec.QUANTITY_PATTERN: "a CPU quantity such as 10m",
}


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


def parse(text: str) -> spec.EdgeTopology:
    try:
        _check_size(text)
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{where}this is not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"this is not valid YAML: {str(error).splitlines()[0]}") from None
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise InputError("expected one YAML document, of kind EdgeTopology")
    return validate(documents[0])


def validate(document: dict[str, Any]) -> spec.EdgeTopology:
    try:
        return spec.EdgeTopology.model_validate(document)
    except ValidationError as error:
        # A misspelt field also shows as a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda details: (details["type"] != "extra_forbidden", -len(details["loc"])))
        raise InputError(f"{_path(first)}: {_reason(first)}") from None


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
        case "model_type":
            return f"expected a mapping of fields, not {given}"
        case "too_long" | "too_short":
            return details["msg"].replace(" after validation", "")
    return f"{details['msg'].removeprefix('Input ')}, not {given}"
