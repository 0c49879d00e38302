"""Fitting the response of a cohort: typical values, their spread, and each patient shrunk towards them.

It is the global two-stage method of Steimer et al. (1984, Drug Metab Rev 15:265), repeated from the shrunk values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from doa_dl.errors import prefix_errors, require
from doa_dl.pkpd.response import Normal, Observed, ResponseFit

FEWEST_PATIENTS = 3
_ROUNDS, _STEPS, _RESAMPLES = 4, 30, 200
_USUAL_LOG_SD = 0.4  # between patients; it counts as one patient more, so that a few cannot seem all alike


@dataclass(frozen=True)
class Typical:
    """One parameter of a population.

    Attributes:
        value: Its median over patients.
        low: The lower end of that value's 95% interval, from resampling patients.
        high: The upper end.
        spread: The SD between patients: of its logarithm for ke0, EC50 and γ, and of itself for Emax and Emin.
    """

    value: float
    low: float
    high: float
    spread: float


@dataclass(frozen=True)
class PopulationFit:
    """What `fit_population` gives.

    Attributes:
        typical: `ke0_per_min`, `ec50`, `gamma`, `emax` and `emin`. ke0 is absent if no case could show it.
        fits: Each case's own values, shrunk towards those as far as its data leave them open.

    Example:
        >>> import numpy as np
        >>> from doa_dl.pkpd import fit_population
        >>> time_s = np.arange(0, 1800, 10.0)
        >>> cases = {f"p{n}": (time_s, time_s / 600, time_s, 90 - time_s / (25 + n)) for n in range(3)}
        >>> list(fit_population(cases).fits)
        ['p0', 'p1', 'p2']
    """

    typical: dict[str, Typical]
    fits: dict[str, ResponseFit]


def fit_population(
    cases: Mapping[str, Sequence[ArrayLike]],
    patients: Mapping[str, str] | None = None,
    limits: tuple[float, float] | None = None,
) -> PopulationFit:
    """Fit ke0 and the sigmoid to a cohort that had one drug.

    Args:
        cases: By name, the four series that `fit_response` takes.
        patients: Whose each case is, if some patients have several.
        limits: As for `fit_response`.

    Returns:
        The typical values with their intervals, and each case's own.

    Raises:
        UserError: If there are fewer than three patients, or `fit_response` would refuse a case.

    Example:
        >>> import numpy as np
        >>> from doa_dl.pkpd import effect_site_concentration, fit_population, sigmoid_emax
        >>> time_s = np.arange(0, 1800, 10.0)
        >>> gas = np.where((time_s > 60) & (time_s < 900), 3.0, 0.0)
        >>> effect_site = effect_site_concentration(time_s, gas, 0.25)
        >>> cases = {c: (time_s, gas, time_s, sigmoid_emax(effect_site, 95, 15, c, 2.5)) for c in (1.0, 1.5, 2.25)}
        >>> round(fit_population(cases).typical["ec50"].value, 2)
        1.5
    """
    observed = {}
    for name, (gas_time_s, end_tidal, time_s, index) in cases.items():
        with prefix_errors(name):
            observed[name] = Observed(gas_time_s, end_tidal, time_s, index, limits=limits)
    return population_of(observed, patients or {})


def population_of(observed: Mapping[str, Observed], patients: Mapping[str, str]) -> PopulationFit:
    owners = np.unique([str(patients.get(name, name)) for name in observed], return_inverse=True)[1]
    count, cases = len(set(owners)), list(observed.values())
    require(count >= FEWEST_PATIENTS, f"a population needs at least {FEWEST_PATIENTS} patients, got {count}")
    points, span = np.array([case.alone() for case in cases]), np.median([case.span for case in cases])
    usual = np.array([_USUAL_LOG_SD] * 3 + [span / 8] * 2) ** 2
    bounds = np.min([case.bounds[0] for case in cases], axis=0), np.max([case.bounds[1] for case in cases], axis=0)
    mean, variance, weights = np.median(points, axis=0)[None], usual[None], 1 / np.bincount(owners)[owners]
    for _ in range(_ROUNDS):
        evidence = _evidence(cases, points)
        mean, variance = _pooled(*evidence, weights[None], mean, variance, usual, bounds)
        prior = Normal(mean[0], np.diag(1 / variance[0]))
        points = np.array([case.likeliest(prior, point) for case, point in zip(cases, points, strict=True)])
    drawn = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)[:, owners] * weights
    ends = np.quantile(_pooled(*evidence, drawn, mean, variance, usual, bounds)[0], [0.025, 0.975], axis=0)
    # The percentiles of few patients are too narrow, by about the ratio of Student's interval to the normal one.
    widening = special.stdtrit(count - 1, 0.975) / special.ndtri(0.975) * np.sqrt(count / (count - 1))
    ends = mean + widening * (ends - mean)
    values = np.vstack([mean, np.minimum(ends[0], mean), np.maximum(ends[1], mean), np.sqrt(variance)])
    values[:3, :3] = np.exp(values[:3, :3])
    typical = dict(zip(("ke0_per_min", "ec50", "gamma", "emax", "emin"), values.T.tolist(), strict=True))
    if all(case.at_effect_site for case in cases):
        del typical["ke0_per_min"]
    fits = {name: case.result(point) for (name, case), point in zip(observed.items(), points, strict=True)}
    return PopulationFit({name: Typical(*own) for name, own in typical.items()}, fits)


def _evidence(cases: Sequence[Observed], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each case's likelihood near its point, as a normal one: its precision, and that times its mean."""
    precisions = np.array([case.information(point) for case, point in zip(cases, points, strict=True)])
    downhill = [
        case.slopes(point).T @ case.misfit(point) / case.noise(point) ** 2
        for case, point in zip(cases, points, strict=True)
    ]
    return precisions, np.einsum("cij,cj->ci", precisions, points) - downhill


def _pooled(
    precisions: np.ndarray,
    pulls: np.ndarray,
    weights: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    usual: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The population's mean and variance by expectation-maximisation, for each row of the cases' `weights`."""
    total = weights.sum(axis=1, keepdims=True)
    for _ in range(_STEPS):
        covariances = np.linalg.inv(precisions + np.eye(5) / variance[:, None, None])
        own = (covariances @ (pulls + (mean / variance)[:, None])[..., None])[..., 0].clip(*bounds)
        mean = np.einsum("rc,rci->ri", weights, own) / total
        squares = (own - mean[:, None]) ** 2 + np.einsum("rcii->rci", covariances)
        variance = (np.einsum("rc,rci->ri", weights, squares) + usual) / (total + 1)
    return mean, variance
