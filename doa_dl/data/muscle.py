"""Real frontal muscle for planted arousals, taken from the training patients while they were awake."""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from doa_dl.data.batches import LabelledSequence
from doa_dl.features.faults.arousal import MUSCLE_BAND_HZ
from doa_dl.metrics.states import AWAKE_ABOVE
from doa_dl.recordings.artefacts import Artefact

_PIECE_S = 20
_PIECES_DRAWN, _PIECES_JOINED = 600, 6
_TENSE_SHARE = 1 / 3  # of the pieces, the strongest. In the others the patient was at rest
_HIGH_PASS_HZ = 10


def waking_muscle(sequences: Sequence[LabelledSequence], sfreq: int, step_s: int, seed: int) -> list[Artefact]:
    """Cut the tensest pieces out of the EEG where BIS shows waking, and join them at one size.

    Returns:
        Recordings of about two minutes. There are none if nobody was awake, or if `sfreq` is too low for muscle.
    """
    waking = [
        (sequence, row)
        for sequence in sequences
        if not sequence.augmented
        for row in sequence.rows[sequence.target > AWAKE_ABOVE][:: _PIECE_S // 5]
    ]
    if not waking or sfreq <= 2 * MUSCLE_BAND_HZ[1]:
        return []
    rng = np.random.default_rng(seed)
    pieces_uv = []
    for place in rng.permutation(len(waking))[:_PIECES_DRAWN]:
        sequence, row = waking[place]
        first = (int(row) * step_s - _PIECE_S) * sfreq
        pieces_uv.append(sequence.case.cached.eeg_uv(max(0, first), max(0, first) + _PIECE_S * sfreq)[0])

    fast_uv = signal.sosfiltfilt(signal.butter(4, MUSCLE_BAND_HZ, "bandpass", fs=sfreq, output="sos"), pieces_uv)
    sizes_uv = fast_uv.reshape(len(fast_uv), _PIECE_S, sfreq).std(-1)
    # By the quieter seconds, so that neither a burst of cautery nor a piece with a gap counts as tense.
    order = np.argsort(-np.quantile(sizes_uv, 0.1, axis=1))
    tense = rng.permutation(order[: round(_TENSE_SHARE * len(order))])
    tense = tense[sizes_uv[tense].min(1) > 0]
    if not len(tense):
        return []
    high_pass = signal.butter(4, _HIGH_PASS_HZ, "highpass", fs=sfreq, output="sos")
    muscle = signal.sosfiltfilt(high_pass, np.array(pieces_uv)[tense]) / fast_uv[tense].std(-1, keepdims=True)
    groups = np.array_split(muscle, -(-len(muscle) // _PIECES_JOINED))
    return [Artefact(group.ravel(), sfreq) for group in groups]
