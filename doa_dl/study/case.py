"""Summing up one recording: its figures and its picture."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from doa_dl.errors import UserError
from doa_dl.labels.base import LabelDescription
from doa_dl.labels.bis import BisLabel
from doa_dl.preprocess.overview import overview_of
from doa_dl.recordings.amplifier import UNKNOWN
from doa_dl.recordings.montage import each_channel
from doa_dl.recordings.reading import warn_of_doubts
from doa_dl.recordings.recording import Recording, Track
from doa_dl.recordings.tables.names import role_of
from doa_dl.report import study_plots
from doa_dl.study import measures
from doa_dl.study.reading import IndexReader, Subject
from doa_dl.study.span import Span


class CaseSummary(NamedTuple):
    """It is small, since a study keeps one of every recording."""

    about: Mapping[str, str | float]  # how it was read
    figures: Mapping[str, float]
    spectrum_db: np.ndarray


@dataclass(frozen=True)
class CaseWork:
    """`rater` marks suppression, if the model does not."""

    reader: IndexReader
    rater: IndexReader | None
    label: LabelDescription
    span: Span
    out: Path

    def __call__(self, subject: Subject) -> CaseSummary:
        recording, notes = self._read(subject)
        span_s, first = self.span.within(recording), each_channel(recording)[0]
        table = rated = self.reader.table(recording, subject.row.options.amplifier)
        if self.rater:
            rated = table.assign(suppression_ratio=np.nan, suppressed=np.nan)
            with suppress(UserError):  # its rate is too low for that model
                rated = self.rater.table(first, subject.row.options.amplifier)
        suppressed = measures.suppressed_seconds(rated, first.duration_s)
        spectrum = measures.spectrum_of(first, table, span_s, suppressed)
        notes += ["the model took nearly none of it for EEG, so its spectrum may be of noise"] * spectrum.is_doubtful
        index, step_s = Track(table["time_s"], table["index"]), self.reader.model.method.features["step_s"]
        figures = measures.time_in_range(index, step_s, span_s, self.label.has_states)
        figures |= measures.suppression(suppressed, span_s) | spectrum.figures
        if bis := _bis_of(recording, notes):
            figures |= measures.recorded_bis(bis, span_s)
        view = study_plots.CaseView(recording, overview_of(first), table, rated, suppressed, bis, span_s)
        study_plots.save(lambda: study_plots.case(subject.entry.name, view, self.label), self.out / figure_of(subject))
        warn_of_doubts(recording.source, notes)
        about: dict[str, str | float] = {
            "channel": recording.channel,
            "sfreq_hz": recording.sfreq,
            "amplifier": str(recording.amplifier or UNKNOWN),
            "from_s": span_s[0],
            "to_s": span_s[1],
            "notes": "; ".join(notes),
        }
        return CaseSummary(about, figures, spectrum.median_db)

    def _read(self, subject: Subject) -> tuple[Recording, list[str]]:
        """A fault in its labels costs those alone."""
        try:
            recording = subject.entry.recording()
        except UserError as error:
            recording = subject.without_labels()
            return recording, [*recording.doubts, f"its labels were not read ({error})"]
        return recording, [*recording.doubts, *recording.label_problems.values()]


def figure_of(subject: Subject) -> str:
    return f"figures/cases/{subject.stem}"


def _bis_of(recording: Recording, notes: list[str]) -> Track | None:
    if "bis" not in map(role_of, recording.tracks):
        return None
    try:
        bis = BisLabel().reference(recording.tracks)
    except UserError as error:
        notes.append(f"its BIS was not read ({error})")
        return None
    return bis if len(bis.values) else None
