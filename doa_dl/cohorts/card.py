"""What a model's card says of its training data. Hashes and counts, and no names: a checkpoint gets passed around."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

from doa_dl.cohorts.identity import fingerprint, known_recordings
from doa_dl.cohorts.member import Member
from doa_dl.plain import Plain
from doa_dl.recordings.recording import Recording
from doa_dl.settings.run import Recipe


class KnownRecording(TypedDict):
    eeg_sha256: str
    fingerprint: str
    later_fingerprints: NotRequired[list[str]]


class TrainingCard(TypedDict, total=False):
    """A dict, since users read it as one. It is empty before a fit, and a run adds the last four keys."""

    name: str
    data: str
    simulated: bool
    patients: int
    hours: float
    recordings: list[KnownRecording]
    fine_tuned_from: Plain
    recipe: Plain
    pretrained_alone: bool
    plugins: list[dict[str, str]]
    protocol: str
    summary: Plain
    cautions: list[str]
    credit: str


def training_card(recipe: Recipe, seen: Sequence[Member], parent: TrainingCard) -> TrainingCard:
    """`seen` are all the recordings of a fit. `parent` is the card of the model that it started from, or empty."""
    recordings = list(parent.get("recordings", []))
    for member in seen:
        start, *later = member.fingerprint.excerpts
        recordings.append({"eeg_sha256": member.eeg_hash, "fingerprint": start, "later_fingerprints": later})
    card: TrainingCard = {
        "name": recipe.name,
        "data": recipe.data_name,
        "simulated": any(member.simulated for member in seen),
        "patients": len({member.patient for member in seen}),
        "hours": round(sum(member.duration_s for member in seen) / 3600, 2),
        "recordings": recordings,
        "fine_tuned_from": {
            key: parent.get(key) for key in ("name", "data", "patients", "credit", "pretrained_alone") if key in parent
        },
        "recipe": recipe.drawing(),
    }
    if recipe.method.pretrains_alone:
        card["pretrained_alone"] = True
    return card


def seen_in_training(card: TrainingCard, members: Sequence[Member]) -> list[str]:
    """The recordings that the model of `card` was trained on, under whatever name they come now."""
    hashes = {recording["eeg_sha256"] for recording in card.get("recordings", [])}
    copies = known_recordings([member.fingerprint for member in members], _excerpts(card))
    return [member.name for place, member in enumerate(members) if place in copies or member.eeg_hash in hashes]


def was_trained_on(card: TrainingCard, recording: Recording) -> bool:
    """Tell whether the model of `card` was trained on this recording, or on a copy or a part of it."""
    hashes = {known["eeg_sha256"] for known in card.get("recordings", [])}
    return recording.content_hash() in hashes or bool(known_recordings([fingerprint(recording)], _excerpts(card)))


def _excerpts(card: TrainingCard) -> list[list[str]]:
    return [[known["fingerprint"], *known.get("later_fingerprints", [])] for known in card.get("recordings", [])]
