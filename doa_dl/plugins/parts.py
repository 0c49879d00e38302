"""What models, features, labels and readers have in common: each is known by its name."""

import hashlib
from collections.abc import Iterable
from functools import cache
from typing import Any, ClassVar

from doa_dl.plugins.source_code import SourceCode, code_of_module

# By module and class, oldest first, so that a definition that is run again takes the place of the old one.
DEFINED: dict[tuple[str, str], type["Part"]] = {}


class Part:
    """Defining a subclass makes it known under its `name`. One of a plugin that has none takes that of its class."""

    name: ClassVar[str]
    part_kind: ClassVar[str]  # as messages call it
    plugin_code: ClassVar[SourceCode | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        package = cls.__module__.partition(".")[0]
        if package == "torch":  # it derives classes of its own, to trace or to parametrise a model
            return
        if package != "doa_dl":
            cls.name = vars(cls).get("name", cls.__name__)
            cls.plugin_code = code_of_module(cls.__module__)  # now, while the file is what was imported
        if "name" in vars(cls):
            DEFINED.pop((cls.__module__, cls.__qualname__), None)
            DEFINED[cls.__module__, cls.__qualname__] = cls


built_in_code = cache(code_of_module)


def code_sha256(classes: Iterable[type], built_in: bool = True) -> str:
    """A digest of the code of these classes and their bases. Without `built_in`, of the plugins' code alone."""
    digest = hashlib.sha256()
    for base in (base for part in classes for base in part.__mro__):
        if code := vars(base).get("plugin_code"):
            digest.update(code.sha256.encode())
        elif built_in and base.__module__.startswith("doa_dl."):
            digest.update(built_in_code(base.__module__).sha256.encode())
    return digest.hexdigest()
