"""How a simulated patient is dosed, and how they respond when spoken to."""

import numpy as np

DEEP_EFFECT = 0.8  # the protocol holds 7% for two minutes more once its index has fallen to 20
_MOAAS_EFFECTS = (0.1, 0.2, 0.35, 0.45, 0.55)  # past each, the score falls by one; 2 or less is unresponsive


def give_sevoflurane(seconds: int, ke0_per_min: float, ec50_percent: float, gamma: float) -> np.ndarray:
    """End-tidal and effect-site concentration and the effect (0 to 1), each second.

    This is the protocol of McKay et al. 2006, which the SDAE-LSTM paper used.
    """
    course = np.zeros((3, seconds))
    end_tidal = effect_site = 0.0
    stop_s = np.inf
    for second in range(120, seconds):
        inspired = 3.0 if second < 240 else 7.0 if second < stop_s else 0.0
        # Uptake keeps the end-tidal value under the inspired one.
        change = (0.75 * inspired - end_tidal) / (45 if inspired else 100)
        effect_site += (end_tidal + change / 2 - effect_site) * -np.expm1(-ke0_per_min / 60)
        end_tidal += change
        effect = effect_site**gamma / (ec50_percent**gamma + effect_site**gamma)
        if effect >= DEEP_EFFECT:
            stop_s = min(stop_s, second + 120)
        course[:, second] = end_tidal, effect_site, effect
    return course


def propofol_rates(seconds: int, weight_kg: float, rng: np.random.Generator) -> np.ndarray:
    """In mg/min, each second: awake for 2 minutes, an induction over 2, changing rates, and none for the last 40%."""
    time_s = np.arange(seconds)
    mg_per_kg_h = rng.uniform(6, 13, seconds // 240 + 1)[time_s // 240]
    mg_per_kg_h[time_s < 240] = rng.uniform(45, 60)
    return np.where((time_s >= 120) & (time_s < max(240, 0.6 * seconds)), mg_per_kg_h * weight_kg / 60, 0).round(2)


def responses(effect: np.ndarray) -> list[tuple[float, str]]:
    """As events: each loss and return of responsiveness, and MOAA/S and RASS once a minute."""
    scores = 5 - np.digitize(effect, _MOAAS_EFFECTS)
    changes = 1 + np.flatnonzero(np.diff(scores > 2))
    return [
        *((float(second), "ROR" if scores[second] > 2 else "LOR") for second in changes),
        *((float(second), f"MOAA/S {scores[second]}") for second in range(30, len(effect), 60)),
        *((float(second), f"RASS {scores[second] - 5}") for second in range(30, len(effect), 60)),
    ]
