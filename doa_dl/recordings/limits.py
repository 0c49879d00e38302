"""Limits that readers check against a header, before they allocate what it claims.

A recording may span 7 days and hold 400 million samples a channel, at up to 20 kHz. A file may hold 16 GiB, packed or
unpacked (`.vital` 4 GiB; `.xlsx` and `.parquet` 1 GiB). No reader unpickles.
"""

from doa_dl.errors import require

MAX_DURATION_S = 7 * 24 * 3600
MAX_SAMPLES = 400_000_000  # of one channel: 48 hours at 2,300 Hz
MAX_SFREQ = 20_000
MAX_FILE_BYTES = 16 * 2**30  # on disk, and unpacked
MAX_VITAL_BYTES = 4 * 2**30  # unpacked: its parser holds every track in memory


def check_count(samples: float) -> None:
    require(samples <= MAX_SAMPLES, f"claims {samples:,.0f} samples, over the limit of {MAX_SAMPLES:,}")


def check_size(samples: float, sfreq: float) -> None:
    require(0 < sfreq <= MAX_SFREQ, f"the sampling rate must be above 0 and at most {MAX_SFREQ} Hz, got {sfreq:g}")
    check_count(samples)
    require(
        samples / sfreq <= MAX_DURATION_S,
        f"spans {samples / sfreq / 3600:,.0f} hours at {sfreq:g} Hz, over the limit of {MAX_DURATION_S // 3600}",
    )


def check_bytes(size: int) -> None:
    require(size <= MAX_FILE_BYTES, f"holds more than the limit of {MAX_FILE_BYTES // 2**30} GiB")
