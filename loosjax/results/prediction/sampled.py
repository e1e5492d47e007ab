"""The results of predictions that are not normal."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy.special

from loosjax.backend import Array
from loosjax.data.formulas.inverse import Inverse
from loosjax.families import Student
from loosjax.predictive import Mixture, Quantiles, knots_for

_PARTS = 5000


class Sampled(NamedTuple):
    """What they have beyond a mean and an sd."""

    quantiles: Quantiles
    level: float
    error: np.ndarray | None
    """The Monte Carlo standard error of the mean, if it has one."""

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the interval, which has as much probability above it as below."""
        reach = NormalDist().inv_cdf((1 + self.level) / 2)
        return self.quantiles.at(-reach), self.quantiles.at(reach)

    def results(
        self, inverse: Inverse | None, threshold: float | None
    ) -> dict[str, np.ndarray]:
        """Those that a normal prediction lacks, or would have wrong."""
        found = {} if self.error is None else {"mc_error": self.error}
        if inverse is not None:
            found["response_mean"] = self.quantiles.expected(inverse)
            found["response_median"] = inverse(self.quantiles.at(0.0))
        if threshold is not None:
            found["p_above"] = self._exceedance(inverse, threshold)
        return found

    def _exceedance(self, inverse: Inverse | None, limit: float) -> np.ndarray:
        if inverse is None:
            return self.quantiles.probability_above(limit)
        start, rises = inverse.start_of(limit)
        above = self.quantiles.probability_above(start)
        return above if rises else 1 - above

    def notes(self, sd: np.ndarray) -> tuple[str, ...]:
        """How large the Monte Carlo error is."""
        if self.error is None or not (is_sampled := self.error > 0).any():
            return ()
        share = np.sqrt(np.mean((self.error[is_sampled] / sd[is_sampled]) ** 2))
        return (
            "The gaps were filled by sampling, so intervals may be lopsided. Each mean "
            f"has the Monte Carlo error mc_error, about {share:.1%} of its sd.",
        )


def with_student_noise(
    family: Student, mean: np.ndarray, sd: np.ndarray, weights: Array, level: float
) -> Quantiles:
    """Those of a normal field plus Student's noise, whose sum has this mean and sd."""
    df, scale = family.value_of("df"), family.value_of("scale") * weights**-0.5
    of_field = np.sqrt(np.maximum(sd**2 - scale**2 * df / (df - 2), 0.0))
    # The noise is normal given a gamma precision, so the sum is a mixture of normals.
    precisions = (
        scipy.special.gammaincinv(df / 2, (np.arange(_PARTS) + 0.5) / _PARTS) * 2 / df
    )
    angles = np.linspace(0, np.pi / 2, 33)
    sds = np.hypot(np.cos(angles) / precisions[:, None] ** 0.5, np.sin(angles))
    table = Mixture(np.zeros(sds.shape), sds)
    knots = knots_for(level)
    at, size = np.arctan2(of_field, scale), np.hypot(of_field, scale)
    reaches = [
        np.interp(at, angles, table.quantile(p)) for p in scipy.special.ndtr(knots)
    ]
    return Quantiles(knots, mean + size * np.array(reaches))
