"""Features on disk, keyed by the recording's content, and by the settings and the code that shaped them."""

import hashlib
import json
import os
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from doa_dl.data.facts import DAMAGE
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.files import atomic_path, write_bytes
from doa_dl.plugins.parts import code_sha256
from doa_dl.preprocess.overview import Overview
from doa_dl.preprocess.series import FeatureSeries, behind_covariates
from doa_dl.settings.method import Method


@dataclass(frozen=True)
class CacheEntry:
    """Two files: the feature rows as bare float32, so that a crop is one read, and all else as `.npz`.

    For training with faults, a third holds the unfiltered EEG in the same way, and then its checksum.
    """

    stem: Path
    width: int  # of a stored row
    channels: int
    covariates: tuple[float, ...] = field(repr=False)  # never stored, and put in front of each row that is read

    @classmethod
    def locate(
        cls,
        folder: Path,
        content_hash: str,
        method: Method,
        pipeline: FeaturePipeline,
        amplifier: object,
        covariates: tuple[float, ...],
    ) -> "CacheEntry":
        """`pipeline` is that of `method`. The recording's `amplifier` shapes its features as its samples do."""
        columns = pipeline.columns
        code = pipeline.code_sha256(), code_sha256([cls])
        description = [code, content_hash, str(amplifier), method.preprocess, method.features, columns.channel_count]
        # Not sorted: the order of the extractors is the order of the columns.
        stem = folder / hashlib.sha256(json.dumps(description).encode()).hexdigest()[:40]
        return cls(stem, len(columns) - len(covariates), columns.channel_count, covariates)

    @property
    def columns(self) -> int:
        return len(self.covariates) + self.width

    def store(self, series: FeatureSeries, overview: Overview) -> None:
        rows = series.values.astype("<f4").tobytes()
        write_bytes(self.stem.with_suffix(".f32"), rows)
        with atomic_path(self.stem.with_suffix(".npz")) as scratch, scratch.open("wb") as file:
            np.savez(
                file,
                time_s=series.time_s,
                quality=series.quality,
                status=series.status,
                checksum=zlib.crc32(rows),
                power_db=overview.power_db,
                duration_s=overview.duration_s,
            )

    def is_intact(self) -> bool:
        try:
            with self.stem.with_suffix(".npz").open("rb") as file, np.load(file) as stored:
                members = dict(stored)  # reading a member checks its CRC
            return bool(members["checksum"] == zlib.crc32(self.stem.with_suffix(".f32").read_bytes()))
        except DAMAGE:
            return False

    def store_eeg(self, eeg_uv: np.ndarray) -> None:
        samples = eeg_uv.T.astype("<f4").tobytes()
        write_bytes(self.stem.with_suffix(".eeg"), samples + zlib.crc32(samples).to_bytes(4))

    def has_eeg(self) -> bool:
        try:
            content = self.stem.with_suffix(".eeg").read_bytes()
        except OSError:
            return False
        return len(content) > 4 and zlib.crc32(memoryview(content)[:-4]).to_bytes(4) == content[-4:]

    def eeg_uv(self, start: int, stop: int) -> np.ndarray:
        """These samples, `(channels, time)`. Beyond the recording's ends, its first and last are held."""
        with self.stem.with_suffix(".eeg").open("rb", buffering=0) as file:
            first, last = max(0, start), min(stop, (file.seek(0, os.SEEK_END) // 4 - 1) // self.channels)
            file.seek(4 * self.channels * first)
            samples = np.fromfile(file, "<f4", self.channels * (last - first)).reshape(-1, self.channels).T
        return (
            samples if last - first == stop - start else np.pad(samples, ((0, 0), (first - start, stop - last)), "edge")
        )

    def rows(self, start: int, stop: int) -> np.ndarray:
        with self.stem.with_suffix(".f32").open("rb", buffering=0) as file:
            file.seek(4 * self.width * start)
            stored = np.fromfile(file, "<f4", self.width * (stop - start)).reshape(-1, self.width)
        return behind_covariates(stored, self.covariates)

    def series(self, with_values: bool = True) -> FeatureSeries:
        """Without its values, the series has no columns."""
        with np.load(self.stem.with_suffix(".npz")) as stored:
            time_s = stored["time_s"]
            values = self.rows(0, len(time_s)) if with_values else np.empty((len(time_s), 0), np.float32)
            return FeatureSeries(time_s, values, stored["quality"], stored["status"])

    def overview(self) -> Overview:
        with np.load(self.stem.with_suffix(".npz")) as stored:
            return Overview(stored["power_db"], float(stored["duration_s"]))
