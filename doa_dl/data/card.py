"""What a model's card says of its training data. Hashes and counts, and no names: a checkpoint gets passed around."""

from collections.abc import Mapping, Sequence
from typing import Any

from doa_dl.cohorts.identity import known_recordings
from doa_dl.data.cases import Case


def training_card(config: Mapping[str, Any], cases: Sequence[Case], parent: Mapping[str, Any]) -> dict[str, Any]:
    """`cases` are all that the fit saw. `parent` is the card of the model that it started from, or empty."""
    recordings = list(parent.get("recordings", []))
    for case in cases:
        start, *later = case.fingerprint.excerpts
        recordings.append({"eeg_sha256": case.eeg_hash, "fingerprint": start, "later_fingerprints": later})
    return {
        "name": config["name"],
        "data": config["data"]["name"],
        "simulated": any(case.simulated for case in cases),
        "patients": len({case.patient for case in cases}),
        "hours": round(sum(case.duration_s for case in cases) / 3600, 2),
        "recordings": recordings,
        "fine_tuned_from": {key: parent[key] for key in ("name", "data", "patients", "credit") if key in parent},
        "recipe": {section: config[section] for section in ("loader", "augment", "faults")},
    }


def seen_in_training(card: Mapping[str, Any], cases: Sequence[Case]) -> list[str]:
    """The cases that the model of `card` was trained on, under whatever name they come now."""
    known = card.get("recordings", [])
    hashes = {recording["eeg_sha256"] for recording in known}
    excerpts = [[recording["fingerprint"], *recording.get("later_fingerprints", [])] for recording in known]
    copies = known_recordings([case.fingerprint for case in cases], excerpts)
    return [case.name for place, case in enumerate(cases) if place in copies or case.eeg_hash in hashes]
