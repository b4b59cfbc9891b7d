"""Words a message or a notice as one short line."""

from enum import Enum

from dasdec.protocol.messages import Copy, Entry, Request


def describe(value: object) -> str:
    """A request reads `service@poa/version`, a generation `#n`. Fields at their defaults are left out, and keys."""
    match value:
        case Request():
            return f"{value.service}@{value.poa}/{value.version}"
        case Copy():
            return f"{describe(value.request)}#{value.generation} on {value.host}"
        case Entry():
            return f"{describe(value.request)}#{value.generation}"
        case Enum():
            return value.name
        case float():
            return f"{value:.6g}"
        case tuple() if fields := getattr(value, "_fields", None):
            defaults = getattr(value, "_field_defaults", {})
            parts = [
                describe(item) if isinstance(item, Request | Copy) else f"{name}={describe(item)}"
                for name, item in zip(fields, value, strict=True)
                if name != "key" and (name not in defaults or item != defaults[name])
            ]
            return f"{type(value).__name__}({', '.join(parts)})"
        case tuple() | list():
            return f"[{', '.join(map(describe, value))}]"
    return str(value)
