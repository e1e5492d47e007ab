"""The results of predictions that are sampled, and so need not be normal."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from loosjax.data.formulas.inverse import Inverse
from loosjax.predictive import Quantiles


class Sampled(NamedTuple):
    """What they have beyond a mean and an sd."""

    quantiles: Quantiles
    level: float
    error: np.ndarray
    """The Monte Carlo standard error of the mean."""

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the interval, which has as much probability above it as below."""
        reach = NormalDist().inv_cdf((1 + self.level) / 2)
        return self.quantiles.at(-reach), self.quantiles.at(reach)

    def results(
        self, inverse: Inverse | None, threshold: float | None
    ) -> dict[str, np.ndarray]:
        """Those that a normal prediction lacks, or would have wrong."""
        found = {"mc_error": self.error}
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
        if not (is_sampled := self.error > 0).any():
            return ()
        share = np.sqrt(np.mean((self.error[is_sampled] / sd[is_sampled]) ** 2))
        return (
            "The gaps were filled by sampling, so intervals may be lopsided. Each mean "
            f"has the Monte Carlo error mc_error, about {share:.1%} of its sd.",
        )
