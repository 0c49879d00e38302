"""The file that holds a model. `doa-dl train` and Lightning's `ModelCheckpoint` both write it."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

import torch

from doa_dl import __version__
from doa_dl.cohorts.card import TrainingCard
from doa_dl.errors import UserError, cause_of, require
from doa_dl.plain import Plain
from doa_dl.plugins.provenance import plugin_records
from doa_dl.settings.method import Method

FORMAT = "doa_dl.checkpoint"
FORMAT_VERSION = 4  # earlier ones lack the settings that came later, and their defaults give their values
_MAX_BYTES = 2**31


class Content(TypedDict, total=False):
    """A Trainer adds keys of its own."""

    format: str
    format_version: int
    written_by: str
    settings: Plain  # a `Method`
    columns: list[str]
    card: TrainingCard
    state_dict: dict[str, torch.Tensor]


def description(method: Method, columns: Sequence[str], card: TrainingCard) -> Content:
    """All of a checkpoint but its `state_dict`."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "settings": method.plain(),
        "columns": list(columns),
        "card": json.loads(json.dumps({**card, "plugins": plugin_records(method.parts)})),
    }


def read_checkpoint(path: Path) -> Content:
    """Its content. No code is run."""
    require(path.is_file(), "no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            require(
                sum(member.file_size for member in archive.infolist()) <= _MAX_BYTES,
                "is over the limit of 2 GiB",
            )
            require(archive.testzip() is None, "the checkpoint is damaged")  # torch.load would not notice
        with torch.serialization.safe_globals([type(path)]):  # some of Lightning's callbacks store a path
            content = torch.load(path, map_location="cpu", weights_only=True)
    except UserError:
        raise
    except Exception as error:  # zipfile, pickle and torch each have their own kinds
        raise cause_of(error, "is not a doa_dl checkpoint, or is cut short") from error
    require(isinstance(content, dict) and content.get("format") == FORMAT, "is not a doa_dl checkpoint")
    require(
        content.get("format_version") in range(1, FORMAT_VERSION + 1),
        f"has checkpoint format {content.get('format_version')}, and this release reads up to {FORMAT_VERSION}: "
        "upgrade doa_dl",
    )
    return content
