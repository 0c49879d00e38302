"""The trends of a BIS Vista monitor, in its `.spa` file."""

import codecs
import re
from datetime import datetime
from pathlib import Path

import numpy as np

from doa_dl.errors import NoRowsError, UserError, require
from doa_dl.recordings.channel_names import electrodes_of
from doa_dl.recordings.channels import Contents
from doa_dl.recordings.recording import Track
from doa_dl.recordings.tables.text import bounded_lines, open_text

MOMENT_FORMAT = "%m/%d/%Y %H:%M:%S"
_TRENDS = {"DB13U01": "bis", "SQI10": "sqi", "SR12": "suppression_ratio", "SEF08": "sef", "EMGLOW01": "emg"}
_BLOCKS_BY_SIDE = {"left": ("Ch1", "Ch2"), "right": ("Ch3", "Ch4")}


def read_trends(path: Path, channel: str, eeg: Contents) -> tuple[datetime, dict[str, Track]]:
    """The time of the first row, and the trends that belong to the EEG's `channel`. `eeg` is told which those are."""
    start, by_block, unread = _blocks(path)
    order, side = sorted(by_block, key=lambda name: (name != "Ch12", name)), ""
    if "Ch3" in by_block:
        sides = _sides(channel)
        side = sides.pop() if len(sides) == 1 else ""
        if not side:
            eeg.doubts.append(
                f"{path.name} has a BIS for each side, and {channel} lies on no one side: the left was taken"
            )
        order = [name for name in _BLOCKS_BY_SIDE[side or "left"] if name in by_block]
    with_bis = [name for name in order if "bis" in by_block[name] and (by_block[name]["bis"].values > 0).any()]
    block = (with_bis or order)[0]
    require("bis" in by_block[block], f"its block {block} has no column DB13U01")
    eeg.notes.append(f"BIS is that of block {block or 1}" + f", the {side} side, where {channel} lies" * bool(side))
    eeg.unused += [f"block {other} of {path.name}" for other in by_block if other != block]
    eeg.unused += [f"the columns {', '.join(unread)} of {path.name}"] * bool(unread)
    return start, by_block[block]


def _sides(channel: str) -> set[str]:
    """Channels 1 and 2 and the odd electrodes are on the left."""
    numbers = [int(digits[0]) for name in electrodes_of(channel) if (digits := re.search(r"\d+", name))]
    lefts = [number % 2 == 1 for number in numbers] or [
        int(number) < 3 for number in re.findall(r"(?i)ch\s*([1-4])", channel)
    ]
    return {"left" if left else "right" for left in lefts}


def _encoding(path: Path) -> str:
    """The monitor writes single bytes, with NULs among them. Notepad may have saved the file again."""
    with path.open("rb") as file:
        return "utf-16" if file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "latin-1"


def _blocks(path: Path) -> tuple[datetime, dict[str, dict[str, Track]], list[str]]:
    """The time of the first row, the trends of each block, and the names of the other columns."""
    require(path.stat().st_size <= 2**30, "is over the limit of 1 GiB")
    with open_text(path, _encoding(path)) as file:
        rows = [[cell.strip() for cell in line.split("|")] for line in bounded_lines(file)]
    require(len(rows) > 1 and "DB13U01" in rows[1], "is not a BIS Vista trend file: it has no column DB13U01")
    blocks, block = [], ""
    for place in range(len(rows[1])):
        mark = rows[0][place].replace(" ", "") if place < len(rows[0]) else ""
        blocks.append(block := mark if mark.startswith("Ch") else block)
    columns = [place for place, name in enumerate(rows[1]) if name in _TRENDS]
    moments, values = [], []
    for line, row in enumerate(rows[2:], start=3):
        if not any(row) or row in rows[:2] or (line == len(rows) and len(row) <= columns[-1]):
            continue  # an empty line, a repeated header, or a last row cut off
        try:
            moments.append(datetime.strptime(row[0], MOMENT_FORMAT))
            values.append([float(row[place] or "nan") for place in columns])
        except (ValueError, IndexError) as error:
            raise UserError(f"line {line} is not a row of a time and numbers") from error
    if not moments:
        raise NoRowsError("has no rows")
    time_s = np.array([(moment - moments[0]).total_seconds() for moment in moments])
    by_block: dict[str, dict[str, Track]] = {}
    for place, column in zip(columns, np.array(values).T, strict=True):
        trends = by_block.setdefault(blocks[place], {})
        trends[_TRENDS[rows[1][place]]] = Track(time_s, np.where(column >= 0, column, np.nan))
    return moments[0], by_block, [name for name in dict.fromkeys(rows[1][1:]) if name and name not in _TRENDS]
