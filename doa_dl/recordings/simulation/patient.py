"""A simulated patient as a recording. It exercises the code, and says nothing about accuracy on people."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from doa_dl.errors import require
from doa_dl.pkpd import sigmoid_emax
from doa_dl.pkpd.infusions import concentrations
from doa_dl.pkpd.pk_models import compartments_of
from doa_dl.pkpd.volatiles import KE0_PER_MIN, LOG_MAC_PER_YEAR, MAC_AT_40_PERCENT
from doa_dl.recordings.channel_names import channel_list
from doa_dl.recordings.montage import with_samples
from doa_dl.recordings.recording import Recording, Track
from doa_dl.recordings.simulation.eeg import add_artefacts, synthesise_eeg
from doa_dl.recordings.simulation.pharmacology import give_sevoflurane, propofol_rates, responses
from doa_dl.recordings.tables.names import AGENTS

_REFERENCE_STEP_S = 5
_GAS_TRACKS = {"sevoflurane": "et_sevo", "desflurane": "et_des", "isoflurane": "et_iso"}
_EC50_AT_40_PERCENT = 1.5  # of sevoflurane


@dataclass(frozen=True)
class SimulatedPatient:
    """A recording, and the truth behind it."""

    recording: Recording
    ke0_per_min: float
    ec50_percent: float
    gamma: float
    effect_site: Track


def simulate_patient(
    seed: int,
    number: int = 0,
    minutes: float = 30,
    sfreq: float = 128,
    agent: str = "sevoflurane",
    channels: Sequence[str] = ("EEG",),
) -> SimulatedPatient:
    """Simulate a patient on the protocol of the SDAE-LSTM paper. It is no evidence of accuracy on people.

    They are awake for 2 minutes, breathe 3% sevoflurane for 2, and 7% until deep and for 2 more. Then it washes out.
    Another gas is given in the same fractions of its MAC, and propofol as an infusion that stops after 60% of the time.

    Args:
        seed: Of the cohort.
        number: Of the patient within it. Each has their own ke0, EC50, γ and artefacts.
        minutes: The length of the recording.
        sfreq: Its rate, from 100 to 2000 Hz.
        agent: `sevoflurane`, `desflurane`, `isoflurane` or `propofol`.
        channels: Their names. Each follows the same depth, with noise and artefacts of its own.

    Returns:
        Its `recording` has the EEG and the tracks `bis` and `et_sevo`, `et_des`, `et_iso` or `propofol_rate`. It also
        has covariates, and events for responsiveness and for sedation scores. The truth behind it is in `ke0_per_min`,
        `ec50_percent` (in µg/mL for propofol), `gamma` and the track `effect_site`.

    Example:
        >>> from doa_dl.recordings import simulate_patient
        >>> recording = simulate_patient(seed=0, minutes=5).recording
        >>> recording.duration_s, list(recording.tracks), recording.simulated
        (300.0, ['bis', 'et_sevo'], True)
    """
    require(0 < minutes <= 48 * 60, f"a simulated case lasts up to {48 * 60} minutes, got {minutes}")
    require(100 <= sfreq <= 2000, f"a simulated case is sampled at 100 to 2000 Hz, got {sfreq}")
    require(agent in AGENTS, f"a simulated agent is one of {', '.join(AGENTS)}, got {agent!r}")
    rng, chart_rng = np.random.default_rng([seed, number]), np.random.default_rng([seed, number, 1])
    ke0_per_min, ec50, gamma = rng.uniform(0.18, 0.32), rng.uniform(1.1, 1.7), rng.uniform(2.0, 3.0)
    covariates, time_s = _covariates(ec50, chart_rng), np.arange(round(60 * minutes), dtype=float)
    if agent == "propofol":
        ke0_per_min, ec50 = 1.8 * ke0_per_min, 1.8 * ec50
        given = propofol_rates(len(time_s), covariates["weight_kg"], chart_rng)
        body = compartments_of(agent, "schnider", covariates)
        effect_site = concentrations(body, time_s, given, np.zeros_like(given), ke0_per_min)[1]
        effect = sigmoid_emax(effect_site, 0, 1, ec50, gamma)
    else:
        potency = MAC_AT_40_PERCENT[agent] / MAC_AT_40_PERCENT["sevoflurane"]
        ke0_per_min *= KE0_PER_MIN[agent] / KE0_PER_MIN["sevoflurane"]
        given, effect_site, effect = give_sevoflurane(len(time_s), ke0_per_min, ec50, gamma)
        given, effect_site, ec50 = potency * given, potency * effect_site, potency * ec50

    by_name_uv, each_sample = {}, np.interp(np.arange(round(len(effect) * sfreq)) / sfreq, time_s, effect)
    for place, name in enumerate(channel_list(channels)):
        own_rng = np.random.default_rng([seed, number, 2, place]) if place else rng
        by_name_uv[name] = synthesise_eeg(each_sample, sfreq, own_rng)
        add_artefacts(by_name_uv[name], effect, sfreq, own_rng)

    reported = slice(_REFERENCE_STEP_S, None, _REFERENCE_STEP_S)
    bis = 97 - 90 * signal.lfilter(np.ones(15) / 15, 1, effect) + rng.normal(0, 1.5, len(effect))
    tracks = {"bis": Track(time_s[reported], bis[reported].clip(1, 100).round())}
    if agent == "propofol":
        tracks["propofol_rate"] = Track(time_s[::2], given[::2], "mg/min")
    else:
        tracks[_GAS_TRACKS[agent]] = Track(time_s[::2], (given * rng.normal(1, 0.01, len(given)))[::2].round(2), "vol%")
    source, truth = f"simulated{number + 1:02d}", Track(time_s, effect_site, "µg/mL" if agent == "propofol" else "vol%")
    recording = Recording(
        np.empty(0), sfreq, tracks, source, simulated=True, events=responses(effect), covariates=covariates
    )
    return SimulatedPatient(with_samples(recording, by_name_uv), ke0_per_min, ec50, gamma, truth)


def _covariates(ec50_percent: float, rng: np.random.Generator) -> dict[str, Any]:
    """The more sensitive are the older."""
    age = 40 + np.log10(ec50_percent / _EC50_AT_40_PERCENT) / LOG_MAC_PER_YEAR
    is_male = rng.random() < 0.5
    height_cm = rng.uniform(158, 178) + 10 * is_male
    return {
        "age": round(np.clip(age, 25, 80)),
        "sex": "male" if is_male else "female",
        "weight_kg": round(rng.uniform(20, 30) * (height_cm / 100) ** 2),
        "height_cm": round(height_cm),
    }
