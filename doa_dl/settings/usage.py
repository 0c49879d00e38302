"""Which settings a run has used, so that it can name those that were given in vain.

There is no list of what goes with what. A group of settings notes each value that the work reads from it. So code
should read a setting only where it needs it.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

Group = TypeVar("Group", bound="Watched")
Value = TypeVar("Value")
_BOOKKEEPING = ("__post_init__", "__eq__", "__hash__", "__repr__")  # they read every value, and use none


class Usage:
    """The keys that were read while it was being recorded, and those whose values were set aside."""

    def __init__(self) -> None:
        self.read: set[str] = set()
        self.set_aside: set[str] = set()

    @property
    def used(self) -> set[str]:
        return self.read - self.set_aside


_recordings: list[Usage] = []


@contextmanager
def recorded_usage() -> Iterator[Usage]:
    """Record what the block uses. A recording within it keeps its own."""
    _recordings.append(Usage())
    try:
        yield _recordings[-1]
    finally:
        _recordings.pop()


def note_used(*keys: str) -> None:
    """Note settings that are no field of a `Watched` group, or that are used elsewhere than they are read."""
    for usage in _recordings[-1:]:
        usage.read.update(keys)


def overruled(group: Group, **values: Any) -> Group:
    """Copy a `group` with other values. The user's own then count as unused."""
    for usage in _recordings[-1:]:
        usage.set_aside.update(group.key_prefix + name for name in values)
    return replace(group, **values)  # type: ignore[type-var]


class Watched:
    """Base of a dataclass of settings whose reads are noted. `key_prefix` stands before its fields in an override."""

    key_prefix = ""

    if not TYPE_CHECKING:  # or mypy would allow any attribute

        def __getattribute__(self, name):
            if _recordings and name in type(self).__dataclass_fields__:
                reader = sys._getframe(1)
                if reader.f_code.co_name not in _BOOKKEEPING and reader.f_globals["__name__"] != "dataclasses":
                    note_used(type(self).key_prefix + name)
            return super().__getattribute__(name)


class NotedSetting(Generic[Value]):
    """An attribute of any class that holds the setting of its name in this `group`, and whose reads are noted."""

    keys: ClassVar[set[str]] = set()  # of all such attributes

    def __init__(self, group: str) -> None:
        self._group = group

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name
        self.keys.add(f"{self._group}.{name}")

    def __get__(self, instance: Any, owner: type) -> Value:
        if instance is None or self._name not in vars(instance):
            raise AttributeError(self._name)
        note_used(f"{self._group}.{self._name}")
        return vars(instance)[self._name]

    def __set__(self, instance: Any, value: Value) -> None:
        vars(instance)[self._name] = value
