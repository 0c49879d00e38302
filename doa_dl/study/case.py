"""Summing up one recording: its measures and its picture."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_dl.cohorts.card import was_trained_on
from doa_dl.errors import UserError, require
from doa_dl.labels.base import LabelDescription
from doa_dl.labels.bis import BisLabel
from doa_dl.preprocess.overview import overview_of
from doa_dl.preprocess.quality import fault_shares_of
from doa_dl.recordings.amplifier import UNKNOWN
from doa_dl.recordings.montage import each_channel, samples_of, with_samples
from doa_dl.recordings.reading import warn_of_doubts
from doa_dl.recordings.recording import Recording, Track
from doa_dl.recordings.tables.names import role_of
from doa_dl.report import case_plot, journal
from doa_dl.study import measures
from doa_dl.study.reading import IndexReader, Subject
from doa_dl.study.span import Outline, Span, Window
from doa_dl.study.spectra import spectrum_of

MODEL_MEMORY_S = 30 * 60  # the longest past that a model compares the EEG with


class CaseSummary(NamedTuple):
    """It is small, since a study keeps one of every recording."""

    about: Mapping[str, str | float]  # how it was read
    figures: Mapping[str, float]
    spectrum_db: np.ndarray
    episodes_s: np.ndarray  # the start and the duration of each suppression
    course: pd.DataFrame  # as `measures.time_course` gives it
    was_trained_on: bool
    has_bis_quality: bool


@dataclass(frozen=True)
class CaseWork:
    """Sums up a recording, in this process or another. `rater` marks suppression, if the model does not."""

    reader: IndexReader
    rater: IndexReader | None
    label: LabelDescription
    span: Span
    suppression_uv: float
    out: Path

    def __call__(self, subject: Subject) -> CaseSummary:
        recording, notes = read_with_notes(subject)
        window = subject.window or self.span.windows([Outline.of(recording)])[0]
        if not isinstance(window, Window):
            raise window or UserError("lies outside its span")
        span_s = (window.start_s, window.stop_s)
        is_known = was_trained_on(self.reader.model.card, recording)
        recording, bad_s = _without_bad_spans(recording, span_s)
        first = each_channel(recording)[0]
        faulty = fault_shares_of(first.eeg_uv, first.sfreq).sum(axis=1)
        table, rated = self._readings(subject, recording)
        suppressed = measures.suppressed_seconds(rated, first.duration_s)

        index = Track(table["time_s"], table["index"])
        step_s = self.reader.model.method.features["step_s"]
        figures = measures.time_in_range(index, step_s, span_s, self.label.has_states)
        figures["blank_minutes"] += window.pause_s / 60
        figures |= measures.suppression(suppressed, span_s)
        is_low = measures.low_amplitude_seconds(first, faulty, self.suppression_uv)
        figures["amplitude_suppression_minutes"] = measures.suppression(is_low, span_s)["suppression_minutes"]
        spectrum = spectrum_of(first, faulty, table, span_s, suppressed)
        figures |= spectrum.figures
        if spectrum.is_doubtful:
            notes.append("the model took nearly none of it for EEG, so its spectrum may be of noise")
        bis = _bis_of(recording, notes)
        if bis:
            figures |= measures.recorded_bis(bis, span_s)

        episodes_s = measures.episodes(suppressed, (0, first.duration_s))
        view = case_plot.CaseView(recording, overview_of(first), table, rated, episodes_s, bis, span_s)
        journal.save(lambda: case_plot.case(subject.entry.name, view, self.label), self.out / figure_of(subject))
        notes += window.notes
        warn_of_doubts(recording.source, notes)
        about: dict[str, str | float] = {
            "channel": recording.channel,
            "sfreq_hz": recording.sfreq,
            "amplifier": str(recording.amplifier or UNKNOWN),
            "from_s": window.start_s,
            "to_s": window.stop_s,
            "cut_s": round(window.cut_s, 1),
            "marked_bad_s": round(bad_s, 1),
            "events_outside": window.n_events_outside,
            "spectrum_epochs": spectrum.n_epochs,
            "rejected_epochs": spectrum.n_rejected,
            "filled_s": round(spectrum.filled_s, 2),
            "notes": "; ".join(notes),
        }
        return CaseSummary(
            about,
            figures,
            spectrum.median_db,
            measures.episodes(suppressed, span_s),
            measures.time_course(index, span_s, window.zero_s),
            is_known,
            has_bis_quality=bool(bis) and "sqi" in map(role_of, recording.tracks),
        )

    def _readings(self, subject: Subject, recording: Recording) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The model's table, and the one that has the marks of suppression.

        The model first reads the end of the patient's earlier files, or each file would start it cold.
        """
        continued, lead_s = _after_earlier_files(recording, subject)
        amplifier = subject.row.options.amplifier
        table = rated = self.reader.table(continued, amplifier)
        if self.rater:
            rated = table.assign(suppression_ratio=np.nan, suppressed=np.nan)
            with suppress(UserError):  # its rate is too low for that model
                rated = self.rater.table(each_channel(continued)[0], amplifier)
        require(table["time_s"].iloc[-1] > lead_s, "is too short for a reading")
        return _from(table, lead_s), _from(rated, lead_s)


def _from(table: pd.DataFrame, start_s: float) -> pd.DataFrame:
    later = table[table["time_s"] > start_s]
    return later.assign(time_s=later["time_s"] - start_s)


def _after_earlier_files(recording: Recording, subject: Subject) -> tuple[Recording, int]:
    """The recording after the end of those earlier files that are like it, and the whole seconds that they add."""
    if not subject.earlier:
        return recording, 0
    lead_s = min(MODEL_MEMORY_S, math.ceil(-subject.earlier[0][1]))
    size = round(lead_s * recording.sfreq)
    lead_uv = {name: np.full(size, np.nan) for name in samples_of(recording)}
    for other, start_s in subject.earlier:
        earlier = _without_bad_spans(read_with_notes(other)[0], (0, 0))[0]
        is_alike = (earlier.sfreq, earlier.amplifier) == (recording.sfreq, recording.amplifier)
        if is_alike and samples_of(earlier).keys() == lead_uv.keys():
            places = round((lead_s + start_s) * recording.sfreq) + np.arange(len(earlier.eeg_uv))
            is_inside = (places >= 0) & (places < size)
            for name, eeg_uv in samples_of(earlier).items():
                lead_uv[name][places[is_inside]] = eeg_uv[is_inside]
    joined_uv = {name: np.append(lead_uv[name], eeg_uv) for name, eeg_uv in samples_of(recording).items()}
    return with_samples(recording, joined_uv), lead_s


def read_with_notes(subject: Subject) -> tuple[Recording, list[str]]:
    """Read a recording, and list what is in doubt. A fault in its labels costs those alone."""
    try:
        recording = subject.entry.recording()
    except UserError as error:
        recording = subject.without_labels()
        return recording, [*recording.doubts, f"its labels were not read ({error})"]
    return recording, [*recording.doubts, *recording.label_problems.values()]


def outline_of(subject: Subject) -> Outline:
    """Read a recording for its times alone."""
    return Outline.of(read_with_notes(subject)[0])


def figure_of(subject: Subject) -> str:
    """Return the path of a recording's figure, without its ending."""
    return f"figures/cases/{subject.stem}"


def _without_bad_spans(recording: Recording, span_s: measures.Span) -> tuple[Recording, float]:
    """The recording with a gap under each `BAD_` annotation, and how many seconds of the span that takes."""
    if not recording.bad_spans_s:
        return recording, 0.0

    def samples_in(times_s: tuple[float, float]) -> slice:
        return slice(*(max(0, round(time_s * recording.sfreq)) for time_s in times_s))

    is_bad = np.zeros(len(recording.eeg_uv), dtype=bool)
    for bad_s in recording.bad_spans_s:
        is_bad[samples_in(bad_s)] = True
    blanked = {name: np.where(is_bad, np.nan, eeg_uv) for name, eeg_uv in samples_of(recording).items()}
    return with_samples(recording, blanked), float(is_bad[samples_in(span_s)].sum() / recording.sfreq)


def _bis_of(recording: Recording, notes: list[str]) -> Track | None:
    if "bis" not in map(role_of, recording.tracks):
        return None
    try:
        bis = BisLabel().reference(recording.tracks)
    except UserError as error:
        notes.append(f"its BIS was not read ({error})")
        return None
    return bis if len(bis.values) else None
