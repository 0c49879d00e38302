"""Fitting ke0 and the sigmoid to one patient's index.

The parameters are log ke0, log EC50, log γ, Emax and Emin, in that order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from doa_dl.errors import require
from doa_dl.pkpd.effect_site import effect_site_concentration

_KE0_PER_MIN, _GAMMA = (0.02, 5.0), (0.3, 30.0)
_AWAKE = (92.0, 5.0)  # the mean and SD of an index such as BIS with no drug, which few recordings show for long
_DEEP = 30  # an index that hardly passes this is on another scale
_FEWEST_POINTS = 10
_PINNED_FACTOR, _PINNED_SHARE = 2.5, 0.25
_STEP = 1e-5  # in log ke0, for its derivative


@dataclass(frozen=True)
class ResponseFit:
    """What `fit_response` gives.

    Attributes:
        ke0_per_min: The rate at which the effect site follows the gas.
        ec50: The concentration of half the effect, in the unit of the gas.
        gamma: The steepness.
        emax: The index with no drug.
        emin: Its limit with much, whether that is lower or higher.
        r_squared: The share of the index's variance that the curve explains.
        at_bound: Whether this patient's data failed to pin ke0, EC50 or γ down: one lies at the edge of its range
            or has a standard error of over a factor of 2.5, or under a quarter of the curve was seen.

    Example:
        >>> import numpy as np
        >>> from doa_dl.pkpd import effect_site_concentration, fit_response, sigmoid_emax
        >>> time_s = np.arange(0, 1800, 10.0)
        >>> gas = np.where((time_s > 60) & (time_s < 900), 3.0, 0.0)
        >>> index = sigmoid_emax(effect_site_concentration(time_s, gas, 0.25), emax=95, emin=15, ec50=1.4, gamma=2.5)
        >>> fit = fit_response(time_s, gas, time_s, index)
        >>> round(fit.emax), round(fit.emin), fit.at_bound
        (95, 15, False)
    """

    ke0_per_min: float
    ec50: float
    gamma: float
    emax: float
    emin: float
    r_squared: float
    at_bound: bool


class Normal(NamedTuple):
    """What is known of the parameters. The precision is the inverse of their covariance."""

    mean: np.ndarray
    precision: np.ndarray


class Observed:
    """One patient's concentration and index. The arguments are those of `fit_response`."""

    def __init__(
        self,
        gas_time_s: ArrayLike,
        end_tidal: ArrayLike,
        time_s: ArrayLike,
        index: ArrayLike,
        at_effect_site: bool = False,
        limits: tuple[float, float] | None = None,
    ) -> None:
        gas_times, gas, times, values = (np.asarray(one, np.float64) for one in (gas_time_s, end_tidal, time_s, index))
        require(
            gas.ndim == values.ndim == 1 and gas_times.shape == gas.shape and times.shape == values.shape,
            "the concentration and the index must each be a series as long as its times",
        )
        self.gas_time_s, self.gas = gas_times[np.isfinite(gas)], gas[np.isfinite(gas)]
        require(
            len(self.gas) and self.gas.max() > max(0, self.gas.min()),
            "the end-tidal concentration never changes, so no response can be fitted",
        )
        keep = np.isfinite(values) & (times >= self.gas_time_s[0]) & (times <= self.gas_time_s[-1])
        self.time_s, self.index, self.at_effect_site = times[keep], values[keep], at_effect_site
        require(
            len(self.index) >= _FEWEST_POINTS and np.ptp(self.index) > 0,
            f"a response needs at least {_FEWEST_POINTS} index values, not all equal, while the gas was measured",
        )
        least, most, self.span = self.index.min(), self.index.max(), np.ptp(self.index)
        low, high = limits or ((0, 100) if least >= 0 and most <= 100 else (-np.inf, np.inf))
        require(low < high, f"limits must be the lowest and the highest value, got {limits}")
        # A bolus gives a peak that the effect site never comes near.
        self.highest = min(self.gas.max(), 2 * effect_site_concentration(self.gas_time_s, self.gas, 0.5).max())
        ranges = np.log([_KE0_PER_MIN, (self.highest / 50, self.highest * 4), _GAMMA])
        self.bounds = np.vstack([ranges, (low, high), (low, high)]).T

    def _log_effect_site(self, log_ke0: float) -> np.ndarray:
        ke0_per_min = np.exp(log_ke0)
        values = self.gas if self.at_effect_site else effect_site_concentration(self.gas_time_s, self.gas, ke0_per_min)
        return np.log(np.interp(self.time_s, self.gas_time_s, values).clip(1e-100))

    def misfit(self, point: np.ndarray) -> np.ndarray:
        effect = special.expit(np.exp(point[2]) * (self._log_effect_site(point[0]) - point[1]))
        return point[3] + (point[4] - point[3]) * effect - self.index

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """`(values, parameters)`: the derivatives of `misfit`."""
        logs, gamma = self._log_effect_site(point[0]), np.exp(point[2])
        effect = special.expit(gamma * (logs - point[1]))
        steep = (point[4] - point[3]) * effect * (1 - effect) * gamma
        by_ke0 = (self._log_effect_site(point[0] + _STEP) - logs) / _STEP
        return np.column_stack([steep * by_ke0, -steep, steep * (logs - point[1]), 1 - effect, effect])

    def noise(self, point: np.ndarray) -> float:
        """The SD of independent errors that would tell as little as these, which follow each other for minutes."""
        misfit = self.misfit(point)
        centred = misfit - misfit.mean()
        following = np.clip(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-300), 0, 1 - 2 / len(misfit))
        return max(np.sqrt(np.mean(misfit**2) * (1 + following) / (1 - following)), 1e-9 * self.span)

    def information(self, point: np.ndarray) -> np.ndarray:
        """The precision that the data alone give."""
        slopes = self.slopes(point) / self.noise(point)
        return slopes.T @ slopes

    def wide_prior(self) -> Normal:
        """It holds only what the data leave open. The curve starts at the end of the index that has the least drug."""
        drug = self._log_effect_site(np.log(0.3))
        falls = self.index[drug <= np.quantile(drug, 0.01)].mean() >= self.index.mean() - self.index.std()
        ends = np.sort(np.quantile(self.index, [0.02, 0.98]))[:: -1 if falls else 1]
        mean, sd = (
            np.append(np.log([0.3, self.highest / 3, 2.5]), ends),
            np.array([1.2, 1.2, 0.8, *[self.span / 2] * 2]),
        )
        if falls and tuple(self.bounds[:, 3]) == (0, 100) and self.index.max() > _DEEP:
            mean[3], sd[3] = _AWAKE
        return Normal(mean.clip(*self.bounds), np.diag(sd**-2.0))

    def likeliest(self, prior: Normal, start: np.ndarray, rounds: int = 1) -> np.ndarray:
        """The mode of the posterior. Each round weighs the data by the noise that the round before has left."""
        root, point = np.linalg.cholesky(prior.precision).T, start.clip(*self.bounds)

        def errors(at: np.ndarray, noise: float) -> np.ndarray:
            return np.append(self.misfit(at) / noise, root @ (at - prior.mean))

        def slopes(at: np.ndarray, noise: float) -> np.ndarray:
            return np.vstack([self.slopes(at) / noise, root])

        for _ in range(rounds):
            noise = self.noise(point)
            point = optimize.least_squares(
                errors, point, slopes, self.bounds, x_scale="jac", ftol=1e-5, args=(noise,)
            ).x
            if self.noise(point) > 0.9 * noise:
                break
        return point

    def alone(self) -> np.ndarray:
        """The parameters under the wide prior."""
        prior = self.wide_prior()
        starts = [prior.mean + np.array([shift, 0, 0, 0, 0]) for shift in ((0,) if self.at_effect_site else (-1, 0.5))]
        return min((self.likeliest(prior, start, rounds=12) for start in starts), key=self._squares)

    def _squares(self, point: np.ndarray) -> float:
        return float(np.mean(self.misfit(point) ** 2))

    def result(self, point: np.ndarray) -> ResponseFit:
        # That Emax and Emin lie near the index is known. Of the other three, only what the data say counts.
        known = np.diag([1e-6, 1e-6, 1e-6, *np.diag(self.wide_prior().precision)[3:]])
        variances = np.diag(np.linalg.inv(self.information(point) + known))
        is_open = (variances > np.log(_PINNED_FACTOR) ** 2) | (np.abs(self.bounds - point) < 1e-3).any(axis=0)
        ke0_per_min, ec50, gamma = np.exp(point[:3]).tolist()
        is_flat = np.ptp(self.misfit(point) + self.index) < _PINNED_SHARE * abs(point[3] - point[4])
        return ResponseFit(
            np.nan if self.at_effect_site else ke0_per_min,
            ec50,
            gamma,
            float(point[3]),
            float(point[4]),
            r_squared=1 - self._squares(point) / float(self.index.var()),
            at_bound=bool(is_open[self.at_effect_site : 3].any() or is_flat or ec50 > 2 * self.highest),
        )


def fit_response(
    gas_time_s: ArrayLike,
    end_tidal: ArrayLike,
    time_s: ArrayLike,
    index: ArrayLike,
    at_effect_site: bool = False,
    limits: tuple[float, float] | None = None,
) -> ResponseFit:
    """Fit ke0 and the sigmoid together to one patient's index, by least squares under a wide prior.

    Leave out of `index` the time in which another drug acted: after a propofol bolus, the gas looks too fast.

    Args:
        gas_time_s: When the gas was measured, in order.
        end_tidal: Its concentration at those times, in any unit. For propofol, give the plasma's.
        time_s: When the index was read, on the same clock.
        index: Its values. NaN is skipped, as is all outside the gas's span.
        at_effect_site: Whether the concentration is the effect site's already. ke0 is then not fitted, and is NaN.
        limits: The lowest and the highest value that the index can take, which the curve keeps within. By default,
            0 and 100 for an index that lies between them.

    Returns:
        The parameters, and how well they fit.

    Raises:
        UserError: If the gas or the index never changes, or fewer than ten points remain.

    Example:
        >>> import numpy as np
        >>> from doa_dl.pkpd import effect_site_concentration, fit_response, sigmoid_emax
        >>> time_s = np.arange(0, 1800, 10.0)
        >>> gas = np.where((time_s > 60) & (time_s < 900), 3.0, 0.0)
        >>> index = sigmoid_emax(effect_site_concentration(time_s, gas, 0.25), emax=95, emin=15, ec50=1.4, gamma=2.5)
        >>> fit = fit_response(time_s, gas, time_s, index)
        >>> round(fit.ke0_per_min, 2), round(fit.ec50, 2)
        (0.25, 1.4)
    """
    observed = Observed(gas_time_s, end_tidal, time_s, index, at_effect_site, limits)
    return observed.result(observed.alone())
