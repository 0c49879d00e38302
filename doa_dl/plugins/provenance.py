"""Which plugins a model needs: noted when it is stored, and checked when it is opened."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from doa_dl.errors import require, warn
from doa_dl.plugins.building import plugin_parts
from doa_dl.plugins.parts import Part, code_sha256

Named = Iterable[tuple[str, str]]  # the kind and the name of each part of a method


def plugin_parts_in(named: Named) -> list[type[Part]]:
    """These parts, as far as they come from plugins that are loaded."""
    return [part for kind, name in named if (part := plugin_parts(kind).get(name))]


def importable_files(part: type[Part]) -> tuple[Path, ...]:
    """The files of a plugin's part. None for a notebook's, or for a script's, which would run if it were imported."""
    return part.plugin_code.files if part.plugin_code and part.__module__ != "__main__" else ()


def source_of(part: type[Part]) -> str:
    """What `load_plugins` takes to define this part: its file or, within a package, its module."""
    files = part.plugin_code.files if part.plugin_code else ()
    return str(files[0]) if files and "." not in part.__module__ and files[0].stem != "__init__" else part.__module__


def sources_for_workers(plugins: Iterable[str], named: Named) -> list[str]:
    """All that another process must load for this run, with what the caller imported by itself."""
    parts = [*plugin_parts_in(named), *plugin_parts("reader").values()]
    imported = [source_of(part) for part in parts if importable_files(part)]
    return list(dict.fromkeys([*plugins, *imported]))


def _lasting_sha256(part: type[Part]) -> str:
    """Empty for a notebook's part, whose code cannot be compared."""
    return code_sha256([part], built_in=False) if part.plugin_code and part.plugin_code.files else ""


def plugin_records(named: Named) -> list[dict[str, str]]:
    """For a model's card. A file goes by its name alone, since a checkpoint gets passed around."""
    return [
        {
            "kind": part.part_kind,
            "name": part.name,
            "plugin": Path(source_of(part)).name,
            "code_sha256": _lasting_sha256(part),
        }
        for part in plugin_parts_in(named)
    ]


def missing_plugins(records: Iterable[Mapping[str, str]]) -> list[Mapping[str, str]]:
    """Those of `plugin_records` whose part is not known here."""
    return [record for record in records if record["name"] not in plugin_parts(record["kind"])]


def require_plugins(records: Iterable[Mapping[str, str]]) -> None:
    """Name the plugins that are lacking, and warn of those whose code is no longer what it was."""
    missing = missing_plugins(records := list(records))
    parts = " and ".join(f"the {record['kind']} {record['name']}" for record in missing)
    sources = list(dict.fromkeys(record["plugin"] for record in missing))
    remedy = f"add {' '.join(f'--plugin {source}' for source in sources)} (plugins=[{','.join(sources)}] in a run)"
    if "__main__" in sources:
        remedy = "that was a notebook or a prompt, so define the class again, or save it as a plugin's file"
    require(
        not missing,
        f"needs {parts}, from the plugin {' and '.join(sources)}. A checkpoint never imports code by itself: {remedy}",
    )
    changed = set()
    for record in records:
        now = _lasting_sha256(plugin_parts(record["kind"])[record["name"]])
        changed |= {record["plugin"]} if now and record["code_sha256"] not in ("", now) else set()
    for source in sorted(changed):
        warn(f"the code of the plugin {source} is not what this model was trained with, so its index may be wrong")
