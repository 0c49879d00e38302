"""From a name and settings to the part that they describe."""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, TypeVar, cast

from doa_dl.errors import UserError, did_you_mean, first_line, require
from doa_dl.plugins.loading import load_entry_points, plugin_errors, plugin_failure
from doa_dl.plugins.parts import DEFINED, Part

Built = TypeVar("Built")
Kind = TypeVar("Kind", bound=Part)


def plugin_parts(kind: str) -> dict[str, Any]:
    """The plugins' parts of this kind, by name. Of several with one name, the newest."""
    load_entry_points()
    return {part.name: part for part in DEFINED.values() if part.plugin_code and part.part_kind == kind}


@cache
def built_in_parts(base: type[Part]) -> dict[str, Any]:
    """The subclasses of `base` that have a `name`, from every module of the package that holds it."""
    package = importlib.import_module(base.__module__.rpartition(".")[0])
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")
    return {part.name: part for part in DEFINED.values() if issubclass(part, base) and not part.plugin_code}


def find_part(base: type[Kind], name: Any) -> type[Kind]:
    """The subclass of `base` that is called `name`."""
    built_in, added, kind = built_in_parts(cast(type, base)), plugin_parts(base.part_kind), base.part_kind
    names = sorted({*built_in, *added})
    require(
        name in names,
        f"there is no {kind} named {name!r}{did_you_mean(name, names) or ';'} choose from {', '.join(names)}, "
        "or name the plugin that has it with plugins=[FILE] or --plugin FILE",
    )
    if name in built_in and name in added:  # it would change what every stored checkpoint means
        part = added[name]
        raise UserError(f"{part.__module__}.{part.__name__} has the name of the built-in {kind} {name}: rename it")
    return (built_in | added)[name]


def build(base: type[Kind], settings: Mapping[str, Any], **context: Any) -> Kind:
    """Make the part called `settings["name"]` from the other settings, and as much of `context` as it takes."""
    arguments = dict(settings)
    part = find_part(base, arguments.pop("name", None))
    for key in set(context) & set(arguments):
        raise UserError(f"the {key} of {part.name} is set by preprocess.{key}")
    taken = {key: value for key, value in context.items() if key in parameters_of(part)}
    return construct(part, arguments | taken, part.name)


def parameters_of(factory: Callable[..., Any]) -> list[str]:
    """The named arguments of a function, or of a class and the bases to which it passes `**keywords`."""
    factory = factory.func if isinstance(factory, partial) else factory
    is_class = isinstance(factory, type)
    functions = (
        [vars(base)["__init__"] for base in inspect.getmro(factory) if "__init__" in vars(base)]
        if isinstance(factory, type)
        else [factory]
    )
    names: list[str] = []
    for function in functions:
        parameters = list(inspect.signature(function).parameters.values())[is_class:]
        names += [item.name for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
        if all(item.kind != item.VAR_KEYWORD for item in parameters):
            break
    return names


def construct(factory: Callable[..., Built], arguments: Mapping[str, Any], section: str) -> Built:
    """Call `factory`, and report settings that do not fit it as the user's mistake."""
    with plugin_errors():
        try:
            return factory(**arguments)
        except UserError:
            raise
        except Exception as error:
            # Lightning has a class of its own for a wrong argument.
            if not isinstance(error, TypeError | ValueError) and type(error).__name__ != "MisconfigurationException":
                raise
            unknown = re.search(r"unexpected keyword argument '([^']+)'", str(error))
            if unknown and unknown[1] in arguments:
                known = parameters_of(factory)
                hint = did_you_mean(unknown[1], known) or f"; it has {', '.join(known) or 'none'}"
                raise UserError(f"{section} has no setting {unknown[1]}{hint}") from error
            raise UserError(
                f"the settings of {section} do not fit: {plugin_failure(error) or first_line(error)}"
            ) from error
