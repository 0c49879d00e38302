"""The sigmoid Emax curve."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def sigmoid_emax(concentration: ArrayLike, emax: float, emin: float, ec50: float, gamma: float) -> np.ndarray:
    """The sigmoid Emax curve: Emax - (Emax - Emin) C^γ / (EC50^γ + C^γ).

    Args:
        concentration: At the effect site, of any shape. A negative one counts as 0.
        emax: The index with no drug.
        emin: Its limit with much.
        ec50: The concentration of half the effect, in the same unit.
        gamma: The steepness.

    Returns:
        The index, in the shape of `concentration`.

    Example:
        >>> from doa_dl.pkpd import sigmoid_emax
        >>> sigmoid_emax([0, 1.5], emax=95, emin=15, ec50=1.5, gamma=3).round(3)
        array([95., 55.])
    """
    relative = np.maximum(np.asarray(concentration, dtype=np.float64) / ec50, 1e-300)
    return emax - (emax - emin) * special.expit(gamma * np.log(relative))
