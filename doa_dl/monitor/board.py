"""What the live page shows. The session writes it and never waits for a browser; browsers read copies."""

import math
import threading
import time
import uuid
from collections import deque
from itertools import islice
from typing import Any

import numpy as np

from doa_dl.export.engine import Card, OnnxEngine
from doa_dl.files import without_nan
from doa_dl.locations import model_path
from doa_dl.monitor.source import Source
from doa_dl.monitor.stream import Reading, Stream
from doa_dl.recordings.amplifier import UNKNOWN, Amplifier
from doa_dl.recordings.gaps import without_short_gaps

HISTORY_S = 12 * 3600
_TRACE_S = 6
_TRACE_HZ = 128
_SPECTRUM_S = 2
_BANDS = 45  # of 1 Hz
_PAGE_ROWS = 3000
_REFERENCE_HOLDS_S = 15


def _companion(card: Card, sfreq: float) -> Stream | None:
    """The shipped model lends its suppression ratio to one that has none, so that the page has one definition."""
    if "suppression_ratio" in card["outputs"]:
        return None
    engine = OnnxEngine(model_path("pretrained", prefer_onnx=True).read_bytes())
    return Stream(engine, sfreq) if sfreq >= engine.card["lowest_accepted_sfreq"] else None


class Board:
    def __init__(
        self,
        card: Card,
        source: Source,
        alert_range: tuple[float, float] | None,
        amplifier: Amplifier | None = None,
    ) -> None:
        self._sfreq, self._lock = source.sfreq, threading.Lock()
        self._reference, self._channels = source.reference, source.channels or ("",)
        self._shown = self._channels[0]
        self._about = {
            "session": uuid.uuid4().hex,
            "model": card["training"].get("name", "model"),
            "simulated": card["training"].get("simulated", False),
            "source": source.name if source.live else "a simulated patient" if source.simulated else "replay",
            "amplifier": str(amplifier or UNKNOWN),
            "label": card["label"],
            "step_s": card["step_s"],
            "alert_range": alert_range,
            "history_s": HISTORY_S,
        }
        self._rows: deque[tuple[Any, ...]] = deque(maxlen=HISTORY_S // card["step_s"])
        self._row_count = self._received = 0
        self._recent_uv = np.empty(0)
        self._companion, self._suppressed_percent = _companion(card, source.sfreq), math.nan
        self._latest: Reading | None = None
        self._heard_at, self.ended = time.monotonic(), False

    def add(self, chunk: np.ndarray, readings: list[Reading]) -> None:
        """It shows one channel: that of the newest index, or else the first."""
        named = [reading.channel for reading in readings if reading.channel]
        self._shown = named[-1] if named else self._shown
        chunk = np.atleast_2d(chunk)[self._channels.index(self._shown)] if chunk.size else np.empty(0)
        samples = np.append(self._recent_uv, chunk)
        received, first = self._received + len(chunk), self._received - len(self._recent_uv)

        def before(time_s: float, length_s: int) -> np.ndarray:
            stop = math.ceil(time_s * self._sfreq - 1e-6) - first
            return samples[max(0, stop - round(length_s * self._sfreq)) : stop]

        rated = self._companion.push(chunk) if self._companion else readings
        rows = [
            (
                reading.time_s,
                reading.index,
                reading.lower,
                reading.upper,
                self._reference_at(reading.time_s),
                self._spectrum(before(reading.time_s, _SPECTRUM_S)),
            )
            for reading in readings
        ]
        with self._lock:
            self._suppressed_percent = rated[-1].suppression_ratio if rated else self._suppressed_percent
            self._rows.extend(rows)
            self._row_count += len(rows)
            self._recent_uv, self._received = samples[-round(_TRACE_S * self._sfreq) :], received
            self._latest = readings[-1] if readings else self._latest
            self._heard_at = time.monotonic() if len(chunk) else self._heard_at

    def _reference_at(self, time_s: float) -> float:
        if self._reference is None:
            return math.nan
        place = np.searchsorted(self._reference.time_s, time_s + 1e-6) - 1
        recent = place >= 0 and time_s - self._reference.time_s[place] <= _REFERENCE_HOLDS_S
        return round(float(self._reference.values[place]), 3) if recent else math.nan

    def _spectrum(self, samples: np.ndarray) -> bytes:
        """dB + 128 in each band; empty for a gap."""
        samples = without_short_gaps(samples, self._sfreq)
        if len(samples) < self._sfreq or not np.isfinite(samples).all():
            return b""
        window = np.hanning(len(samples))
        power = 2 * np.abs(np.fft.rfft((samples - samples.mean()) * window)) ** 2 / (self._sfreq * (window @ window))
        bands = np.ceil(np.fft.rfftfreq(len(samples), 1 / self._sfreq) - 1e-6).astype(int)
        means = (np.bincount(bands, power) / np.bincount(bands).clip(1))[1 : _BANDS + 1]
        return (10 * np.log10(means.clip(1e-9, 1e9)) + 128).round().astype(np.uint8).tobytes()

    def snapshot(self, since: int) -> dict[str, Any]:
        """The present, and the next page of history for a browser that already has `since` rows."""
        with self._lock:
            oldest = self._row_count - len(self._rows)
            start = min(max(since, oldest), self._row_count)
            rows = list(islice(self._rows, start - oldest, start - oldest + _PAGE_ROWS))
            latest, trace_uv, suppressed_percent = self._latest, self._recent_uv, self._suppressed_percent
            progress: dict[str, Any] = {"next": start + len(rows), "more": start + len(rows) < self._row_count}
            progress |= {"time_s": self._received / self._sfreq, "silent_s": time.monotonic() - self._heard_at}
        trace_uv = trace_uv[:: max(1, int(self._sfreq / _TRACE_HZ))]
        finite = np.isfinite(trace_uv)
        return without_nan(
            {
                **self._about,
                **progress,
                "ended": self.ended,
                "trace_channel": self._shown if len(self._channels) > 1 else "",
                "latest": vars(latest) if latest else None,
                "suppression_percent": suppressed_percent,
                "trace_uv": (trace_uv - (np.median(trace_uv[finite]) if finite.any() else 0)).round(1).tolist(),
                "rows": [[*row[:-1], row[-1].hex()] for row in rows],
            }
        )
