"""What the live page shows. The session writes it and never waits for a browser; browsers read copies."""

import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from doa_dl.errors import require
from doa_dl.files import without_nan
from doa_dl.inference.engine import Card, OnnxEngine
from doa_dl.inference.stream import Reading, Stream
from doa_dl.locations import model_path
from doa_dl.monitor.marks import Marks
from doa_dl.monitor.source import STALL_S, Source
from doa_dl.preprocess.quality import FLAT_SD_UV
from doa_dl.preprocess.spectra import (
    LEAST_RATIO_PERCENT,
    LOUDEST_SUPPRESSED_UV,
    SEGMENT_S,
    band_power,
    decibels,
    densities,
    rms_uv,
    sef95_hz,
)
from doa_dl.recordings.amplifier import UNKNOWN, Amplifier
from doa_dl.recordings.channel_names import electrodes_of
from doa_dl.recordings.events import split_scores
from doa_dl.recordings.gaps import without_short_gaps

HISTORY_S = 12 * 3600
_TRACE_S = 6
_TRACE_HZ = 128
_MUSCLE_HZ = (30, 45)
_SEF_ROWS = 12  # their power is summed first, or each suppressed second would have the edge of waking
_MOST_EVENTS = 1000  # of a replay, and of each of its scores
_LAST_LOOK_S = 1.5  # a tab in the background asks once a second
_BANDS = 45  # of 1 Hz
_PAGE_ROWS = 3000
_REFERENCE_HOLDS_S = 15


class _Spectrum(NamedTuple):
    bands: bytes = b""  # dB + 128 in each; empty for a gap
    sef95_hz: float = math.nan
    muscle_db: float = math.nan


def _companion(card: Card, sfreq: float) -> Stream | None:
    """The shipped model lends its suppression ratio to one that has none, so that the page has one definition."""
    if "suppression_ratio" in card["outputs"]:
        return None
    engine = OnnxEngine(model_path("pretrained", prefer_onnx=True).read_bytes())
    return Stream(engine, sfreq) if sfreq >= engine.card["lowest_accepted_sfreq"] else None


def _sides(channels: Sequence[str]) -> dict[str, int]:
    """The places of up to two channels, by their titles. Odd electrodes lie on the left, and even ones on the right."""
    found = {}
    for place, name in enumerate(channels):
        parities = {int(own[-1]) % 2 for own in electrodes_of(name) if own[-1].isdigit()}
        found[name] = place, ("Right", "Left")[parities.pop()] if len(parities) == 1 else ""
    left, right = ([name for name in found if found[name][1] == side][:1] for side in ("Left", "Right"))
    return {
        f"{found[name][1]} {name}".strip(): found[name][0]
        for name in (left + right if left and right else channels[:2])
    }


class Board:
    """A row of its history is the time, index, interval, reference and spectrum of the shown channel, and then the
    early index, suppression ratio, muscle activity, and the spectrum and SEF95 of each side.
    """

    def __init__(
        self,
        card: Card,
        source: Source,
        alert_range: tuple[float, float] | None,
        amplifier: Amplifier | None = None,
        log: Path | None = None,
    ) -> None:
        self._sfreq, self._lock = source.sfreq, threading.Lock()
        self._reference, self._channels = source.reference, source.channels or ("",)
        self._shown, self._sides = self._channels[0], _sides(self._channels)
        self.marks = Marks(log)
        self._recorded, self._scores = split_scores(source.events)
        self._alert_range: tuple[float | None, float | None] | None = alert_range
        self._about = {
            "session": uuid.uuid4().hex,
            "model": card["training"].get("name", "model"),
            "simulated": card["training"].get("simulated", False),
            "source": source.name if source.live else "a simulated patient" if source.simulated else "replay",
            "recording": _title(source, log),
            "live": source.live,
            "amplifier": str(amplifier or UNKNOWN),
            "label": card["label"],
            "step_s": card["step_s"],
            "history_s": HISTORY_S,
            "sides": list(self._sides),
            "saves_events": log is not None,
        }
        self._rows: deque[tuple[Any, ...]] = deque(maxlen=HISTORY_S // card["step_s"])
        self._row_count = self._received = 0
        self._recent_uv = np.empty((len(self._channels), 0))
        self._densities = [deque[np.ndarray](maxlen=_SEF_ROWS) for _ in self._channels]
        self._by_channel: Mapping[str, Reading] = {}
        self._companion, self._suppressed_percent = _companion(card, source.sfreq), math.nan
        self._latest: Reading | None = None
        self._heard_at = time.monotonic()
        self._asked_at = -math.inf
        self.ended = False  # for whatever reason
        self._stopped = False  # by the user

    def add(self, chunk: np.ndarray, readings: list[Reading], by_channel: Mapping[str, Reading] | None = None) -> None:
        """The numbers are of one channel: that of the newest index, or else the first."""
        named = [reading.channel for reading in readings if reading.channel]
        self._shown = named[-1] if named else self._shown
        shown, chunk = self._channels.index(self._shown), chunk.reshape(len(self._channels), -1)
        samples = np.hstack([self._recent_uv, chunk])
        received, first = self._received + chunk.shape[1], self._received - self._recent_uv.shape[1]
        rated, rows = self._companion.push(chunk[shown]) if self._companion else readings, []
        for reading in readings:
            stop = math.ceil(reading.time_s * self._sfreq - 1e-6) - first
            newest = samples[:, max(0, stop - round(SEGMENT_S * self._sfreq)) : stop]
            ratios = [one.suppression_ratio for one in rated if one.time_s <= reading.time_s]
            ratio = ratios[-1] if ratios else self._suppressed_percent
            spectra = {place: self._spectrum(newest[place], place, ratio) for place in {shown, *self._sides.values()}}
            rows.append(
                (
                    *(reading.time_s, reading.index, reading.lower, reading.upper, self._reference_at(reading.time_s)),
                    *(spectra[shown].bands, reading.early_index, ratio, spectra[shown].muscle_db),
                    *(part for place in self._sides.values() for part in spectra[place][:2]),
                )
            )
        with self._lock:
            self._suppressed_percent = rated[-1].suppression_ratio if rated else self._suppressed_percent
            self._rows.extend(rows)
            self._row_count += len(rows)
            self._recent_uv, self._received = samples[:, -round(_TRACE_S * self._sfreq) :], received
            self._latest, self._by_channel = readings[-1] if readings else self._latest, dict(by_channel or {})
            self._heard_at = time.monotonic() if chunk.size else self._heard_at

    def now_s(self) -> float:
        """Return the time of the newest sample. While a live source is stalled, time goes on all the same."""
        silent_s = time.monotonic() - self._heard_at
        is_running = self._about["live"] and self._received and not self.ended
        return self._received / self._sfreq + (silent_s if is_running and silent_s > STALL_S / 2 else 0)

    def set_alert_range(self, low: float | None, high: float | None) -> None:
        """Set the limits for every tab. None is no limit on that side."""
        require(low is None or high is None or low < high, "the lower limit must be under the upper one")
        self._alert_range = (low, high)

    def stop(self) -> None:
        """Say that the user has ended the session, and give any open page the time to hear of it."""
        self.ended = self._stopped = True
        if time.monotonic() - self._asked_at < 2 * _LAST_LOOK_S:
            time.sleep(_LAST_LOOK_S)

    def _reference_at(self, time_s: float) -> float:
        if self._reference is None:
            return math.nan
        place = np.searchsorted(self._reference.time_s, time_s + 1e-6) - 1
        recent = place >= 0 and time_s - self._reference.time_s[place] <= _REFERENCE_HOLDS_S
        return round(float(self._reference.values[place]), 3) if recent else math.nan

    def _spectrum(self, samples: np.ndarray, place: int, suppressed_percent: float) -> _Spectrum:
        samples = without_short_gaps(samples, self._sfreq)
        if len(samples) < self._sfreq or not np.isfinite(samples).all() or samples.std() < FLAT_SD_UV:
            self._densities[place].clear()
            return _Spectrum()
        self._densities[place].append(density := densities(samples, self._sfreq))
        means = density[: 2 * _BANDS].reshape(-1, 2).mean(axis=1)
        bands = (decibels(means[np.isfinite(means)]) + 128).round().clip(0, 255).astype(np.uint8).tobytes()
        recent = np.mean(self._densities[place], axis=0)
        # With no burst among them, the edge would be that of the amplifier's noise, as high as in waking.
        no_burst = rms_uv(recent) <= LOUDEST_SUPPRESSED_UV and not suppressed_percent < LEAST_RATIO_PERCENT
        return _Spectrum(
            bands,
            math.nan if no_burst else float(sef95_hz(recent)),
            round(float(decibels(band_power(density, *_MUSCLE_HZ))), 1),
        )

    def snapshot(self, since: int) -> dict[str, Any]:
        """The present, and the next page of history for a browser that already has `since` rows."""
        self._asked_at = time.monotonic()
        with self._lock:
            oldest = self._row_count - len(self._rows)
            start = min(max(since, oldest), self._row_count)
            rows = list(islice(self._rows, start - oldest, start - oldest + _PAGE_ROWS))
            latest, trace_uv, suppressed_percent = self._latest, self._recent_uv, self._suppressed_percent
            progress: dict[str, Any] = {"next": start + len(rows), "more": start + len(rows) < self._row_count}
            progress |= {"time_s": self._received / self._sfreq, "silent_s": time.monotonic() - self._heard_at}
        traces = [_centred(row[:: max(1, int(self._sfreq / _TRACE_HZ))]) for row in trace_uv]
        marks = self.marks.all
        recorded = _passed(self._recorded, progress["time_s"])
        return without_nan(
            {
                **self._about,
                **progress,
                "now_s": self.now_s(),
                "ended": self.ended,
                "stopped": self._stopped,
                "alert_range": self._alert_range,
                "trace_channel": self._shown if len(self._channels) > 1 else "",
                "latest": vars(latest) if latest else None,
                "suppression_percent": suppressed_percent,
                "trace_uv": traces[self._channels.index(self._shown)],
                "side_traces_uv": [traces[place] for place in self._sides.values()],
                "side_indices": [
                    own.index if (own := self._by_channel.get(self._channels[place])) else None
                    for place in self._sides.values()
                ],
                "events": sorted(recorded + [(mark.time_s, mark.text) for mark in marks], key=lambda event: event[0]),
                "marks": [mark._asdict() for mark in marks],
                "scores": {title: _passed(series, progress["time_s"]) for title, series in self._scores.items()},
                "rows": [[cell.hex() if isinstance(cell, bytes) else cell for cell in row] for row in rows],
            }
        )


def _title(source: Source, log: Path | None) -> str:
    """What tells this session from the one in the next tab: the file that is replayed, or the stream and its log."""
    if source.simulated:
        return "a simulated patient"
    if not source.live:
        return Path(source.name).name
    return f"{log.name} from {source.name}" if log else source.name


def _passed(timed: Sequence[tuple[float, Any]], until_s: float) -> list[tuple[float, Any]]:
    return [item for item in timed if 0 <= item[0] <= until_s][-_MOST_EVENTS:]


def _centred(trace_uv: np.ndarray) -> list[float]:
    finite = np.isfinite(trace_uv)
    return (trace_uv - (np.median(trace_uv[finite]) if finite.any() else 0)).round(1).tolist()
