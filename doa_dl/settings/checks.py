"""Checking the settings that the runner itself reads. Each part checks its own when it is built."""

import re
from collections.abc import Collection, Mapping
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from doa_dl.errors import did_you_mean, require
from doa_dl.settings import Config
from doa_dl.settings.records import flatten

SCORES = ("mae", "rmse", "r", "pk", "rho", "auroc", "brier", "accuracy", "coverage")
# What `${paths.NAME}` stands for, until a fit puts its own in.
PLACEHOLDERS = {"output_dir": "<folder of the fit>", "run_dir": "<folder of the run>", "fit_name": "<name of the fit>"}
_LOWEST = {"seed": 0, "jobs": 1, "threads": 1, "stack": 1, "patience": 1, "snapshot_s": 0, "report_traces": 0}
_SECTIONS = (
    "data",
    "label",
    "preprocess",
    "features",
    "model",
    "cv",
    "loader",
    "augment",
    "trainer",
    "launcher",
    "tracking",
)
_OPTIONAL_SECTIONS = ("faults", "callbacks", "logger", "optimizer", "scheduler")
_TOP = (
    *_LOWEST,
    *_SECTIONS,
    *_OPTIONAL_SECTIONS,
    "name",
    "init_from",
    "scoring",
    "transition_min",
    "monitors",
    "output_dir",
    "cache_dir",
    "sweep_metric",
    "plugins",
)
_READING = (
    "sfreq",
    "channel",
    "unit",
    "time_column",
    "time_unit",
    "decimal",
    "encoding",
    "date_order",
    "start",
    "labels",
    "events",
    "doses",
    "label_time_unit",
    "label_offset_s",
)
# The keys that each section always has, and those that only some of its choices read.
_KEYS: dict[str, tuple[tuple[str, ...], dict[str, tuple[str, ...]]]] = {
    "data": (
        ("name", "path", "skip_bad", "unlabelled", "unlabelled_path", "amplifier", *_READING),
        {"simulated": ("patients", "minutes", "seed", "agent"), "vitaldb": ("agent",)},
    ),
    "cv": (
        ("name", "repeats", "validation_share", "labelled_patients"),
        {"kfold": ("folds",), "leaky_epochs": ("test_share",)},
    ),
    "launcher": (("name",), dict.fromkeys(("slurm", "submitit_local"), ("max_requeues", "resources"))),
    "tracking": (("enabled", "uri", "experiment", "register_as"), {}),
}


def resolve(composed: DictConfig) -> Config:
    """The composed settings as plain data, once they have been checked."""
    config = cast(Config, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
    require(config.pop("paths", None) == PLACEHOLDERS, "paths is filled in for each fit; did you mean output_dir?")
    # A key of the user's own is read if another setting interpolates it.
    interpolated = re.findall(r"\$\{(?:oc\.select:)?\.*(\w+)", str(OmegaConf.to_container(composed)))
    _require_read(config, {*_TOP, *interpolated})
    for key in _OPTIONAL_SECTIONS:
        config[key] = config.get(key) or {}
    for key in _TOP:
        require(key in config, f"the setting {key} cannot be deleted")
    for key in (*_SECTIONS, *_OPTIONAL_SECTIONS):
        require(isinstance(config[key], dict), f"{key} must be a group of settings, got {config[key]!r}")
    for section, (common, by_choice) in _KEYS.items():
        _check_section(section, config[section], common, by_choice)
    _check_values(config)
    if config["data"]["name"] == "simulated" and config["label"].get("agent", "sevoflurane") != "sevoflurane":
        config["data"]["agent"] = config["data"].get("agent") or config["label"]["agent"]
    plugins = config["plugins"] or []
    return config | {"name": str(config["name"]), "plugins": plugins if isinstance(plugins, list) else [plugins]}


def _require_read(settings: Mapping[str, Any], known: Collection[str], prefix: str = "") -> None:
    for key in settings:
        hint = did_you_mean(key, known).replace("mean ", f"mean {prefix}")
        require(
            key in known,
            f"nothing reads the setting {prefix}{key}{hint or '; `doa-dl train --cfg job` lists those that are read'}",
        )


def _check_section(
    section: str, settings: Mapping[str, Any], common: tuple[str, ...], by_choice: Mapping[str, tuple[str, ...]]
) -> None:
    known = (*common, *by_choice.get(str(settings.get("name")), ()))
    for choice, keys in by_choice.items():
        for key in set(keys) & set(settings):
            require(
                key in known,
                f"{section}.{key} is read with {section}={choice}, and not with {section}={settings.get('name')}",
            )
    _require_read(settings, known, f"{section}.")
    for key in sorted(set(common) - set(_READING)):
        require(key in settings, f"the setting {section}.{key} is missing")


def _check_values(config: Config) -> None:
    for key, lowest in _LOWEST.items():
        value = config[key]
        require(
            (type(value) is int and lowest <= value < 2**31) or (key in ("patience", "stack") and value is None),
            f"{key} must be a whole number from {lowest}, got {value!r}",
        )
    for key, value in flatten(config).items():
        if key in ("data.skip_bad", "data.unlabelled", "tracking.enabled"):
            require(isinstance(value, bool), f"{key} must be true or false, got {value!r}")
    for key, choices in (("scoring", ("common", "own_epochs")), ("sweep_metric", SCORES)):
        require(config[key] in choices, f"{key} must be one of {', '.join(choices)}, got {config[key]!r}")
    reach_min = config["transition_min"]
    require(
        reach_min is None or (type(reach_min) in (int, float) and reach_min > 0),
        f"transition_min must be a number of minutes above 0, or null, got {reach_min!r}",
    )
    require(
        config["monitors"] is None or isinstance(config["monitors"], list),
        f"monitors must be a list of tracks such as [bis,psi], or null, got {config['monitors']!r}",
    )
    for key in _READING:
        require(
            config["data"]["name"] != "simulated" or config["data"]["unlabelled_path"] or not config["data"].get(key),
            f"data.{key} says how to read files, and data=simulated has none",
        )
    if (name := config["tracking"]["register_as"]) is not None:
        require(config["tracking"]["enabled"], "tracking.register_as needs tracking.enabled=true")
        require(
            re.fullmatch(r"[^/:@]+", str(name).strip()),
            f"tracking.register_as must be a name without / : or @, got {name!r}",
        )
