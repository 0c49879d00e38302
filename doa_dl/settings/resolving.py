"""Where Hydra hands over: a composed config becomes `Settings`."""

import re
from typing import cast

from omegaconf import DictConfig, OmegaConf

from doa_dl.errors import require
from doa_dl.plain import Plain
from doa_dl.settings.run import TOP_KEYS, Settings
from doa_dl.settings.schema import require_read

# What `${paths.NAME}` stands for, until a fit puts its own in.
PLACEHOLDERS = {"output_dir": "<folder of the fit>", "run_dir": "<folder of the run>", "fit_name": "<name of the fit>"}
_OPTIONAL_GROUPS = ("faults", "callbacks", "logger", "optimizer", "scheduler")


def resolve(composed: DictConfig) -> Settings:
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
    return Settings.of(
        record | {"name": str(record["name"]), "plugins": plugins if isinstance(plugins, list) else [plugins]}
    )
