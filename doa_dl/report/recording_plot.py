"""The picture of a recording as it was read."""

import numpy as np
from matplotlib.figure import Figure

from doa_dl.preprocess.overview import overview_of
from doa_dl.preprocess.quality import FAULTS, fault_shares_of
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.tables.names import role_of
from doa_dl.report import plots
from doa_dl.report.rendering import render

_EXCERPT_S = 10
_MAX_TRACKS = 4
_FAULT_COLOURS = ("#8a97a5", "#2f7fd1", "#d99a00")


def draw(recording: Recording) -> Figure:
    """Ten seconds of EEG; then, over the whole, its envelope with faults, its spectrogram and its tracks."""
    tracks = sorted(recording.tracks, key=lambda name: role_of(name) is None)[:_MAX_TRACKS]
    figure = plots.new_figure(11, 5 + 1.2 * len(tracks))
    excerpt, envelope, spectrogram, *others = figure.subplots(3 + len(tracks))

    first = len(recording.eeg_uv) // 2
    samples = recording.eeg_uv[first : first + round(_EXCERPT_S * recording.sfreq)]
    excerpt.plot((first + np.arange(len(samples))) / recording.sfreq, samples, plots.REFERENCE_COLOUR, linewidth=0.6)
    excerpt.set(xlabel="seconds", ylabel="µV", title=plots.plain(f"{recording.channel}, {recording.sfreq:g} Hz"))

    starts = np.unique(np.linspace(0, len(recording.eeg_uv) - 1, 1500).astype(int))
    lows, highs = np.fmin.reduceat(recording.eeg_uv, starts), np.fmax.reduceat(recording.eeg_uv, starts)
    envelope.fill_between(starts / recording.sfreq / 60, lows, highs, color=plots.REFERENCE_COLOUR, linewidth=0)
    for fault, shares, colour in zip(
        FAULTS, fault_shares_of(recording.eeg_uv, recording.sfreq).T, _FAULT_COLOURS, strict=True
    ):
        minutes = np.flatnonzero(shares > 0.15) / 60
        envelope.plot(
            minutes,
            np.full(len(minutes), 0.04),
            "|",
            color=colour,
            label=fault,
            transform=envelope.get_xaxis_transform(),
        )
    envelope.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 0.95), frameon=False, fontsize=9)
    envelope.set_ylabel("µV")

    plots.draw_spectrogram(spectrogram, overview_of(recording))
    for axes, name in zip(others, tracks, strict=True):
        track = recording.tracks[name]
        shown = track.where(track.values >= 0) if role_of(name) else track
        axes.plot(shown.time_s / 60, shown.values, ".", color=plots.INDEX_COLOUR, markersize=2)
        axes.set_ylabel(plots.plain(name[-16:]))
    for axes in (envelope, spectrogram, *others):
        axes.set_xlim(0, recording.duration_s / 60)
    (others or [spectrogram])[-1].set_xlabel("minutes")
    return figure


def picture(recording: Recording) -> str:
    return plots.data_uri(draw(recording))


def page(pictures: list[tuple[str, str]], problems: list[str]) -> str:
    return render("inspection.html", pictures=pictures, problems=problems)
