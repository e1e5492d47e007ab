"""Presence or absence, or the share of some trials that succeed."""

from typing import ClassVar

import numpy as np
import scipy.special
from typing_extensions import override

from loosjax.backend import Array, Scalar, gammaln, xnp
from loosjax.families.response import (
    Response,
    Slopes,
    Values,
    is_whole,
)


class Binomial(Response):
    """The chance is 1/(1 + exp −m). A weight is the number of trials."""

    name: ClassVar[str] = "binomial"
    link: ClassVar[str] = "logit"

    @override
    def unsuited(self, values: Values) -> tuple[np.ndarray, str]:
        y, trials = values
        needs = (
            "0 or 1. For successes in several trials, fit their share, as in "
            '"I(successes / trials) ~ ...", with the trials as weights (--weights)'
        )
        # A share in a file has often been rounded to a few digits.
        is_share = np.abs(y * trials - np.round(y * trials)) <= 5e-3 * trials
        return np.asarray((y < 0) | (y > 1)) | ~is_share | ~is_whole(trials), needs

    @override
    def kernel(self, values: Values, m: Array) -> Array:
        return values.weight * (values.y * m - xnp.logaddexp(0.0, m))

    @override
    def constant(self, values: Values) -> Array:
        y, trials = values
        parts = gammaln(trials * y + 1) + gammaln(trials * (1 - y) + 1)
        return gammaln(trials + 1) - parts

    @override
    def slopes(self, values: Values, m: Array) -> Slopes:
        y, trials = values
        p, q = self.mean(m), self.mean(-m)
        w = trials * p * q
        return Slopes(trials * (y * q - (1 - y) * p), w, w * (q - p))

    @override
    def mean(self, m: Array) -> Array:
        return xnp.exp(-xnp.logaddexp(0.0, -m))

    @override
    def spread(self, m: Array, weight: Array) -> Array:
        return self.mean(m) * self.mean(-m) / weight

    @override
    def linked(self, values: Values, typical: Scalar) -> Array:
        y, trials = values
        return xnp.log((trials * y + 0.25) / (trials * (1 - y) + 0.25))

    @override
    def has_atom(self, y: np.ndarray) -> np.ndarray:
        return np.ones(y.shape, dtype=bool)

    @override
    def cdf(self, values: Values, m: np.ndarray) -> np.ndarray:
        trials = np.round(values.weight).astype(int)
        return scipy.special.bdtr(
            np.round(values.y * trials), trials, scipy.special.expit(m)
        )

    @override
    def draw(
        self, generator: np.random.Generator, m: np.ndarray, weight: Array
    ) -> np.ndarray:
        trials = np.round(weight).astype(int)
        return generator.binomial(trials, scipy.special.expit(m)) / trials
