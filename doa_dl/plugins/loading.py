"""Importing plugins: those that a user names, and those that are installed."""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from doa_dl.errors import UserError, first_line, prefix_errors, require, warn
from doa_dl.plugins.parts import DEFINED, Part
from doa_dl.plugins.source_code import SourceCode, code_of_file, import_root, is_installed

ENTRY_POINTS = "doa_dl.plugins"
_imported_files: dict[str, SourceCode] = {}  # by the name of their module


def load_plugins(sources: str | Path | Iterable[str | Path]) -> list[str]:
    """Import plugins, so that their models, features, labels and readers are known by name.

    This is what `--plugin` and `plugins=[...]` do. An ordinary `import` works as well, and an installed package that
    has an entry point in the group `doa_dl.plugins` needs neither.

    Args:
        sources: Python files, or names of modules. A file becomes the module that it is named after, and can import
            the files beside it. It is run again if it has been edited.

    Returns:
        The same sources, with each file as an absolute path.

    Raises:
        UserError: If one is missing or fails, or if two give a part the same name.

    Example:
        >>> from doa_dl.plugins import load_plugins
        >>> load_plugins("no_such_lab.py")
        Traceback (most recent call last):
        doa_dl.errors.UserError: no_such_lab.py: no such plugin file
    """
    load_entry_points()
    modules: dict[str, str] = {}
    files: dict[str, str] = {}
    for source in map(str, [sources] if isinstance(sources, str | Path) else sources):
        with prefix_errors(source):
            is_file = source.endswith(".py") or not all(part.isidentifier() for part in source.split("."))
            name, origin = _import_file(Path(source).expanduser().absolute()) if is_file else _import_module(source)
            require(not is_file or files.setdefault(name, origin) == origin, f"has the same name as {files.get(name)}")
            modules.setdefault(name, origin)
    _require_distinct_names(modules)
    return list((modules | files).values())


@cache
def load_entry_points() -> None:
    """A broken package must not stop the work that does not need it."""
    from importlib.metadata import entry_points

    for entry_point in entry_points(group=ENTRY_POINTS):
        try:
            entry_point.load()
        except Exception as error:  # anyone's code
            warn(f"the installed plugin {entry_point.value} does not load: {type(error).__name__}: {first_line(error)}")


def _import_module(name: str) -> tuple[str, str]:
    if str(Path.cwd()) not in sys.path:  # as `python -m` has it, and an installed command does not
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
    try:
        importlib.import_module(name)
    except Exception as error:  # anyone's code
        absent = isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}.")
        raise UserError("no such plugin; give a .py file or a module" if absent else _import_failure(error)) from error
    return name, name


def _import_file(path: Path) -> tuple[str, str]:
    require(path.suffix == ".py" and not path.is_dir(), "is no plugin; give a .py file or a module")
    require(path.is_file(), "no such plugin file")
    root, code = import_root(path), code_of_file(path)
    name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
    imported_from = getattr(sys.modules.get(name), "__file__", None)
    if imported_from and Path(imported_from).resolve() == path.resolve() and _imported_files.get(name, code) == code:
        return name, str(path)
    _require_free(name.partition(".")[0], root)
    _forget(name)
    if str(root) not in sys.path:
        sys.path.append(str(root))
    importlib.invalidate_caches()
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    _imported_files[name] = code
    try:
        # Not through the loader, whose cached bytecode misses an edit within the same second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except Exception as error:  # anyone's code
        _forget(name)
        raise UserError(_import_failure(error)) from error
    return name, str(path)


def _require_free(name: str, root: Path) -> None:
    """A plugin that took the place of a library would break whatever imports that."""
    spec = None if name in _imported_files or name in sys.stdlib_module_names else importlib.util.find_spec(name)
    origin = Path(spec.origin) if spec and spec.origin else root
    library = name in (*sys.stdlib_module_names, "doa_dl") or (is_installed(origin) and not origin.is_relative_to(root))
    require(not library, f"has the name of the library {name}: rename it")


def _forget(name: str) -> None:
    """Drop what an earlier file of this name defined and imported."""
    files = _imported_files.pop(name).files if name in _imported_files else ()
    paths = set(map(str, files))
    stale = {
        name,
        *(key for key, module in list(sys.modules.items()) if getattr(module, "__dict__", {}).get("__file__") in paths),
    }
    for key in stale:
        sys.modules.pop(key, None)
    for module, qualified_name in [key for key in DEFINED if key[0] in stale]:
        del DEFINED[module, qualified_name]
    if files and (root := str(import_root(files[0]))) in sys.path[1:]:  # its neighbours must not hide the new file's
        sys.path.remove(root)
        sys.path.append(root)


def _require_distinct_names(modules: Iterable[str]) -> None:
    """Of parts with one name, the newest counts. So these become the newest, and must not clash among themselves."""
    prefixes, seen = tuple(f"{module}." for module in modules), dict[tuple[str, str], type[Part]]()
    for key in [key for key in DEFINED if f"{key[0]}.".startswith(prefixes)]:
        part = DEFINED[key] = DEFINED.pop(key)
        first = seen.setdefault((part.part_kind, part.name), part)
        require(
            first is part,
            f"{first.__module__}.{first.__name__} and {part.__module__}.{part.__name__} are both "
            f"the {part.part_kind} {part.name}: rename one",
        )


def _import_failure(error: Exception) -> str:
    if isinstance(error, SyntaxError):
        place = f"{error.filename}, line {error.lineno}" if error.lineno else "is not Python in UTF-8"
        return f"{place}: {type(error).__name__}: {error.msg}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    frames = [frame for frame in frames if not is_installed(Path(frame.filename))] or frames
    return _located(error, frames[-1]) if frames else first_line(error)


def _located(error: Exception, frame: traceback.FrameSummary) -> str:
    return f"{frame.filename}, line {frame.lineno}: {type(error).__name__}: {first_line(error)}"


def plugin_failure(error: Exception) -> str | None:
    """An error as the line of a plugin that it came through. None if it came through no plugin."""
    codes = [*_imported_files.values(), *(part.plugin_code for part in DEFINED.values() if part.plugin_code)]
    files = {file for code in codes for file in code.files}
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename) in files]
    return _located(error, frames[-1]) if frames else None


@contextmanager
def plugin_errors() -> Iterator[None]:
    """Report what a plugin's code raises inside as its author's mistake, with the file and the line."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        if (failure := plugin_failure(error)) is None:
            raise
        raise UserError(failure) from error
