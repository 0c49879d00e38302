"""Between dataclasses and the plain data of JSON and YAML. Only what reads or writes a file handles the second."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

Plain = dict[str, Any]
Typed = TypeVar("Typed")
INLINE = {"inline": True}  # as a field's metadata: its own fields are written among those of its owner


def to_plain(value: Any) -> Any:
    """Dataclasses as dicts, however deep they lie. A field that has its default is left out."""
    if is_dataclass(value):
        plain: Plain = {}
        for item in fields(value):
            if (own := getattr(value, item.name)) != item.default:
                plain |= to_plain(own) if item.metadata == INLINE else {item.name: to_plain(own)}
        return plain
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    return [to_plain(item) for item in value] if isinstance(value, list | tuple) else value


def from_plain(kind: type[Typed], plain: Mapping[str, Any]) -> Typed:
    """The reverse, for what doa_dl wrote. A key that an earlier format lacks becomes its default, or else empty."""
    assert is_dataclass(kind)
    hints, arguments = get_type_hints(kind), {}
    for item in fields(kind):
        if item.metadata == INLINE:
            inner = get_args(hints[item.name])[0]
            arguments[item.name] = from_plain(inner, plain) if fields(inner)[0].name in plain else None
        elif item.name in plain or item.default is MISSING:
            arguments[item.name] = _typed(hints[item.name], plain.get(item.name))
    return kind(**arguments)


def _typed(hint: Any, value: Any) -> Any:
    if value is None or (isinstance(value, float) and math.isnan(value)):  # JSON has one null for both
        if get_origin(hint) in (list, dict):
            return get_origin(hint)()
        return math.nan if hint is float else None
    if isinstance(hint, UnionType):
        return _typed(get_args(hint)[0], value)
    if isinstance(hint, type) and is_dataclass(hint):
        return from_plain(hint, value)
    if get_origin(hint) is dict:
        return {key: _typed(get_args(hint)[1], item) for key, item in value.items()}
    return [_typed(get_args(hint)[0], item) for item in value] if get_origin(hint) is list else value


def flatten(group: Mapping[str, Any], prefix: str = "") -> Plain:
    """Nested settings as one dict, with dots in its keys."""
    flat: Plain = {}
    for key, value in group.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) and value else {f"{prefix}{key}": value}
    return flat
