"""Composing a run's settings with Hydra."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from doa_dl.errors import UserError, did_you_mean, first_line, require, warn
from doa_dl.plain import flatten
from doa_dl.settings.resolving import resolve
from doa_dl.settings.run import Settings

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# Free text, which Hydra's grammar would trip over: spaces, brackets, accents.
_TEXT_KEYS = (
    "name",
    "faults.artefacts",
    "output_dir",
    "cache_dir",
    "init_from",
    "data.path",
    "data.unlabelled_path",
    "data.channel",
    "data.labels",
    "data.events",
    "data.doses",
    "data.start",
    "data.time_column",
    "data.unit",
    "data.amplifier",
    "preprocess.amplifier",
    "label.column",
    "label.unit",
    "label.gas_unit",
    "label.dose_unit",
    "tracking.uri",
    "tracking.experiment",
    "tracking.register_as",
)
_TEXT_LISTS = ("plugins", "data.channels", "data.covariates", "data.ignore_columns")
# Their keys are the arguments of a class, so a config cannot list them all. They are checked when it is built.
_OPEN_OF_MODEL = r"model\.(loss|state_weights)(\.|$)"  # any network takes them, whatever its config lists
_OPEN_GROUPS = ("callbacks", "logger", "optimizer", "scheduler")


def key_of(override: str) -> str:
    """What an override sets, without its + or ~."""
    return override.partition("=")[0].lstrip("+~")


def require_only(overrides: Sequence[str], sections: Sequence[str], caller: str) -> None:
    """Refuse the overrides of other sections, which `caller` would not read."""
    require(not isinstance(overrides, str), f"overrides must be a list, such as [{overrides!r}]")
    for key in map(key_of, overrides):
        require(
            key in sections or key.split(".")[0] in sections,
            f"{caller} cannot set {key}; it takes {', '.join(sections)}",
        )


def quoted(text: str) -> str:
    """Text as one value of an override. Hydra reads backslashes as escapes only in front of a quotation mark."""
    return "'{}'".format(re.sub(r"(\\*)('|$)", lambda hit: 2 * hit[1] + hit[2].replace("'", "\\'"), text))


def for_hydra(overrides: Sequence[str], sweeping: bool = False) -> list[str]:
    """Quote free text, and let the groups with a `_target_` be set with or without a +."""
    require(not isinstance(overrides, str), f"overrides must be a list, such as [{overrides!r}]")
    given = {key_of(override) for override in overrides}
    searched = {key.removeprefix("search.grid.") for key in given if key.startswith("search.grid.")}
    for key in sorted(searched & given):
        raise UserError(f"search.grid.{key} takes the place of {key}: set one of them")
    given |= searched
    for key, replaced in (("lr", "learning_rate"), ("weight_decay", "weight_decay"), ("momentum", "momentum")):
        require(
            not {f"optimizer.{key}", f"model.{replaced}"} <= given,
            f"optimizer.{key} takes the place of model.{replaced}: set one of them",
        )
    return [_readable(_rewritten(override, sweeping), sweeping) for override in overrides]


def _readable(override: str, sweeping: bool) -> str:
    """Quote any other value that Hydra cannot read, and that opens no list, dict, call or interpolation."""
    key, is_set, value = override.partition("=")
    if not is_set or re.fullmatch(r"[\w./-]*", value, re.ASCII) or re.match(r"""\s*([\[{'"]|\$\{|\w+\()""", value):
        return override
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return f"{key}={','.join(map(quoted, value.split(',') if sweeping else [value]))}"
    return override


def _rewritten(override: str, sweeping: bool) -> str:
    key, value = key_of(override), override.partition("=")[2]
    if "=" not in override or override.startswith("~"):
        return override
    if key in _OPEN_GROUPS and not value.startswith("{"):
        return f"{key}={'none' if value == 'null' else value}"
    if key.startswith(("optimizer.", "scheduler.", "search.grid.")) or re.match(_OPEN_OF_MODEL, key):
        return f"++{key}={value}"
    is_text = value != "null" and not value.startswith("${")
    if key in _TEXT_LISTS and is_text and not re.search(r"""(^|[\[,])\s*['"]|(\]|null),(\[|null)|^choice\(""", value):
        items = [item.strip() for item in value.removeprefix("[").removesuffix("]").split(",")]
        return f"{override.partition('=')[0]}=[{','.join(quoted(item) for item in items if item)}]"
    if key in _TEXT_KEYS and is_text and not value.startswith(("'", '"')) and not (sweeping and "," in value):
        return f"{override.partition('=')[0]}={quoted(value)}"
    return override


@contextmanager
def hydra_errors(overrides: Sequence[str], config_dir: str | Path | None = None) -> Iterator[None]:
    """Turn what Hydra raises into one line, with the nearest name that exists."""
    try:
        yield
    except MissingConfigException as error:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        choices = (
            f"choose from {', '.join(error.options or [])}, or give the --config-dir that has {group}/{choice}.yaml"
        )
        raise UserError(f"there is no {group}={choice}; {choices}") from error
    except OverrideParseException as error:
        raise UserError(f"cannot read the override {error.override!r}: write it as KEY=VALUE") from error
    except yaml.YAMLError as error:
        raise UserError(f"a config file is not valid YAML: {' '.join(str(error).split())}") from error
    except (HydraException, OmegaConfBaseException) as error:
        if unknown := re.match(r"Could not override '([^']+)'", str(error)):
            raise UserError(
                f"there is no setting {unknown[1]}{_suggestion(unknown[1], overrides, config_dir)}"
            ) from error
        raise UserError(f"the overrides do not fit: {first_line(error)}") from error


def _suggestion(key: str, overrides: Sequence[str], config_dir: str | Path | None) -> str:
    groups = [path.name for path in CONFIG_DIR.iterdir() if path.is_dir()]
    try:
        known = flatten(compose([override for override in overrides if key_of(override) in groups], config_dir).record)
    except UserError:
        return ""
    return did_you_mean(key, [*known, *groups]) or "; `doa-dl train --cfg job` lists them, and + in front adds one"


def has_config(group: str, name: str) -> bool:
    """Whether the package itself offers `group=name`."""
    return name in (path.stem for path in (CONFIG_DIR / group).glob("*.yaml"))


def check_config_dir(folder: Path) -> None:
    """Hydra names no file that it cannot decode, and says nothing of those that the package's own hide."""
    require(folder.is_dir(), f"{folder}: no such config folder")
    for path in sorted(folder.glob("*/*.yaml")):
        content = path.read_bytes()
        require(content.decode(errors="ignore").encode() == content, f"{path}: is not in UTF-8: save it again as that")
        built_in = CONFIG_DIR / path.relative_to(folder)
        if built_in.exists() and built_in.read_bytes() != content:
            warn(f"{path}: is not read, since doa_dl has its own {path.parent.name}={path.stem}: give it another name")


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Hydra allows one instance, and the caller may be a Hydra application itself."""
    callers, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers


def compose(overrides: Sequence[str], config_dir: str | Path | None = None) -> Settings:
    """The checked settings. `config_dir` is a folder of the user's own configs."""
    rewritten = for_hydra(overrides)
    if config_dir is not None:
        check_config_dir(folder := Path(config_dir).expanduser().absolute())
        rewritten.append(f"hydra.searchpath=[{quoted(f'file://{folder}')}]")
    with hydra_errors(overrides, config_dir), _own_hydra():
        return resolve(hydra.compose("config", rewritten), map(key_of, overrides))
