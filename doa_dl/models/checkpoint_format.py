"""The file that holds a model. `doa-dl train` and Lightning's `ModelCheckpoint` both write it."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from doa_dl import __version__
from doa_dl.errors import UserError, require
from doa_dl.plugins.provenance import plugin_records

FORMAT = "doa_dl.checkpoint"
FORMAT_VERSION = 3  # 1 and 2 lack the settings that came later, and their defaults give their values
SECTIONS = ("preprocess", "features", "model", "label")
_MAX_BYTES = 2**31
_OF_THE_AMPLIFIER = ("amplifier", "guess_amplifier")


def stored_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The sections that a checkpoint holds. Through JSON, so that it loads with `weights_only=True`."""
    try:
        return json.loads(json.dumps({section: config[section] for section in SECTIONS}))
    except TypeError as error:
        raise UserError(
            f"settings must be numbers, text, lists or dicts, which a checkpoint can hold: {error}"
        ) from error


def description(settings: Mapping[str, Any], columns: Sequence[str], card: Mapping[str, Any]) -> dict[str, Any]:
    """All of a checkpoint but its `state_dict`."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "settings": settings,
        "columns": list(columns),
        "card": json.loads(json.dumps({**card, "plugins": plugin_records(settings)})),
    }


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Its content. No code is run."""
    require(path.is_file(), "no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            require(
                sum(member.file_size for member in archive.infolist()) <= _MAX_BYTES,
                "is over the limit of 2 GiB",
            )
            require(archive.testzip() is None, "the checkpoint is damaged")  # torch.load would not notice
        content = torch.load(path, map_location="cpu", weights_only=True)
    except UserError:
        raise
    except Exception as error:  # zipfile, pickle and torch each have their own kinds
        raise UserError("is not a doa_dl checkpoint, or is cut short") from error
    require(isinstance(content, dict) and content.get("format") == FORMAT, "is not a doa_dl checkpoint")
    require(
        content.get("format_version") in range(1, FORMAT_VERSION + 1),
        f"has checkpoint format {content.get('format_version')}, and this release reads up to {FORMAT_VERSION}: "
        "upgrade doa_dl",
    )
    return content


def early_s_of(settings: Mapping[str, Any]) -> float:
    """How far ahead a model's `early_index` looks, if it has one. BIS trails the EEG by 25 s."""
    return settings["model"].get("early_s", 25)


def shaping(section: Mapping[str, Any]) -> dict[str, Any]:
    """A section of the settings as far as weights depend on it. A setting that is null is one that is absent."""
    return {key: value for key, value in section.items() if value is not None and key not in _OF_THE_AMPLIFIER}
