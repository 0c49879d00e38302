"""What is known of each recording of a cohort, once it has been read."""

from collections.abc import Mapping
from dataclasses import dataclass

from doa_dl.cohorts.identity import Fingerprint
from doa_dl.recordings.amplifier import Amplifier


@dataclass(frozen=True, eq=False, kw_only=True)
class Member:
    """Whose a recording is, where it is from, and what it is recognised by."""

    name: str
    patient: str
    site: str | None
    amplifier: Amplifier | None
    duration_s: float
    simulated: bool
    eeg_hash: str
    fingerprint: Fingerprint
    other_hashes: Mapping[str, str]

    def identity(self) -> dict[str, str]:
        """As a run records it."""
        origin = {key: str(value) for key, value in (("amplifier", self.amplifier), ("site", self.site)) if value}
        return {
            "recording": self.name,
            "patient": self.patient,
            "eeg_sha256": self.eeg_hash,
            **self.other_hashes,
            **origin,
        }
