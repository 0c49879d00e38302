"""Where Hydra hands over: a composed config becomes `Settings`."""

import copy
import itertools
import math
import re
from collections.abc import Iterable
from typing import cast

from omegaconf import DictConfig, OmegaConf

from doa_dl.errors import require
from doa_dl.plain import Plain, flatten
from doa_dl.settings.run import TOP_KEYS, Settings, Variant
from doa_dl.settings.schema import Arguments, require_read

# What `${paths.NAME}` stands for, until a fit puts its own in.
PLACEHOLDERS = {"output_dir": "<folder of the fit>", "run_dir": "<folder of the run>", "fit_name": "<name of the fit>"}
_OPTIONAL_GROUPS = ("faults", "callbacks", "logger", "optimizer", "scheduler", "search")
_SEARCHABLE = (
    "preprocess",
    "features",
    "model",
    "loader",
    "augment",
    "faults",
    "trainer",
    "callbacks",
    "optimizer",
    "scheduler",
    "patience",
)
_INNER_FOLDS, _MOST_POINTS = 3, 256


def resolve(composed: DictConfig, overridden: Iterable[str] = ()) -> Settings:
    """The settings, with a variant for each point of any grid. `overridden` are the keys that the user set."""
    record = _record_of(composed)
    settings = Settings.of(record, overridden=tuple(overridden))
    if not settings.search.grid:
        return settings
    require(settings.cv.name != "leaky_epochs", "search.grid splits by patient, which cv=leaky_epochs does not")
    search = {"folds": settings.search.folds or _INNER_FOLDS, "metric": settings.search.metric or settings.sweep_metric}
    variants = tuple(_variant(composed, record, values) for values in _grid_points(settings.search.grid))
    return Settings.of(record | {"search": record["search"] | search}, variants, settings.overridden)


def _grid_points(grid: Arguments) -> list[Plain]:
    choices = {}
    for key, values in flatten(grid).items():
        require(
            isinstance(values, list) and values, f"search.grid.{key} must list values such as [1,2], got {values!r}"
        )
        choices[key] = [value for place, value in enumerate(values) if value not in values[:place]]
    count = math.prod(map(len, choices.values()))
    require(count <= _MOST_POINTS, f"search.grid has {count:,} combinations, over the limit of {_MOST_POINTS}")
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


def _variant(composed: DictConfig, record: Plain, values: Plain) -> Variant:
    """Set before the interpolations are filled in, so that the settings which follow a value change with it."""
    changed = copy.deepcopy(composed)
    for key, value in values.items():
        _require_searchable(key)
        require(
            key not in _SEARCHABLE or key == "patience",
            f"search.grid.{key} is a whole group: list values of its settings, or compare runs that differ in it",
        )
        OmegaConf.update(changed, key, value, merge=False, force_add=True)
    groups = {key: own for key, own in _record_of(changed).items() if own != record.get(key)}
    for key in groups:
        _require_searchable(key)
    return Variant(values, groups)


def _require_searchable(key: str) -> None:
    group = key.partition(".")[0]
    require(
        group in _SEARCHABLE or group not in TOP_KEYS | {"experiment"},
        f"search.grid cannot change {key}: its points must share their data, label and folds. "
        f"It takes the settings of {', '.join(_SEARCHABLE)}",
    )


def _record_of(composed: DictConfig) -> Plain:
    """Fill in the interpolations, and refuse any key that nothing reads."""
    record = cast(Plain, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
    require(record.pop("paths", None) == PLACEHOLDERS, "paths is filled in for each fit; did you mean output_dir?")
    # A key of the user's own is read if another setting interpolates it.
    interpolated = re.findall(r"\$\{(?:oc\.select:)?\.*(\w+)", str(OmegaConf.to_container(composed)))
    require_read(record, {*TOP_KEYS, *interpolated})
    record |= {key: record.get(key) or {} for key in _OPTIONAL_GROUPS}
    for key in sorted(TOP_KEYS):
        require(key in record, f"the setting {key} cannot be deleted")
    for key in ("data", "label"):
        require(isinstance(record[key], dict), f"{key} must be a group of settings, got {record[key]!r}")
    data, agent = record["data"], record["label"].get("agent", "sevoflurane")
    if data.get("name") == "simulated" and agent != "sevoflurane":
        data["agent"] = data.get("agent") or agent
    plugins = record["plugins"] or []
    return record | {"name": str(record["name"]), "plugins": plugins if isinstance(plugins, list) else [plugins]}
