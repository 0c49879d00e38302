"""From a group of settings to the dataclass that describes it. Its fields say which keys are read, and as what."""

from collections.abc import Collection, Mapping
from dataclasses import MISSING, Field, field, fields
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from doa_dl.errors import did_you_mean, require
from doa_dl.plain import Typed

Arguments = Mapping[str, Any]  # of a class, whose constructor types and checks them when it is built
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def setting(default: Any = MISSING, lowest: int | None = None, read_with: tuple[str, ...] = ()) -> Any:
    """A field with a `lowest` whole value, or one that only some choices of its group read."""
    return field(default=default, metadata={"lowest": lowest, "read_with": read_with})


def keys_of(kind: Any) -> list[str]:
    return [item.name for item in fields(kind)]


def require_read(given: Collection[str], known: Collection[str], prefix: str = "") -> None:
    for key in given:
        hint = did_you_mean(key, known).replace("mean ", f"mean {prefix}")
        require(
            key in known,
            f"nothing reads the setting {prefix}{key}{hint or '; `doa-dl train --cfg job` lists those that are read'}",
        )


def section(kind: type[Typed], record: Arguments, key: str) -> Typed:
    """The group `key` of a `record`, all of whose keys must be fields of `kind`."""
    given = record.get(key) or {}
    require(isinstance(given, Mapping), f"{key} must be a group of settings, got {given!r}")
    require_read(given, keys_of(kind), f"{key}.")
    return typed(kind, given, f"{key}.")


def typed(kind: Any, given: Arguments, prefix: str = "", **ready: Any) -> Any:
    """A `kind` whose fields are those that are `ready`, and else the values of those names in `given`."""
    hints = get_type_hints(kind)
    for item in (item for item in fields(kind) if item.name not in ready):
        key, choices, group = prefix + item.name, item.metadata.get("read_with"), prefix.rstrip(".")
        if item.name not in given:
            require(item.default is not MISSING, f"the setting {key} cannot be deleted")
            continue
        require(
            not choices or given.get("name") in choices,
            f"{key} is read with {group}={choices and choices[0]}, and not with {group}={given.get('name')}",
        )
        ready[item.name] = _checked(key, given[item.name], hints[item.name], item)
    return kind(**ready)


def _checked(key: str, value: Any, hint: Any, item: Field) -> Any:
    if get_origin(hint) in (Union, UnionType):
        if value is None:
            return None
        kinds = [one for one in get_args(hint) if one is not NoneType]
        hint = next((one for one in kinds if one is type(value)), kinds[-1] if isinstance(value, str) else kinds[0])
    if get_origin(hint) is Literal:
        require(value in get_args(hint), f"{key} must be one of {', '.join(get_args(hint))}, got {value!r}")
    elif get_origin(hint) is tuple:
        require(isinstance(value, list | tuple), f"{key} must be a list such as [a,b], got {value!r}")
        return tuple(map(str, value))
    elif hint == Arguments:
        require(isinstance(value, Mapping), f"{key} must be a group of settings, got {value!r}")
    elif hint is str:  # YAML reads a name such as 2024 as a number
        require(not isinstance(value, Mapping | list | None), f"{key} must be text, got {value!r}")
        return str(value)
    elif (lowest := item.metadata.get("lowest")) is not None:
        require(
            type(value) is int and lowest <= value < 2**31, f"{key} must be a whole number from {lowest}, got {value!r}"
        )
    else:
        fits = type(value) is hint or (hint is float and type(value) is int)
        require(fits, f"{key} must be {_KINDS[hint]}, got {value!r}")
    return value
