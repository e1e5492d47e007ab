"""A scoring rule, as an objective uses it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from loosjax import scores
from loosjax.backend import Array, Float, Module, Scalar, portable, xnp
from loosjax.errors import InputError
from loosjax.predictive import Predictive

ScoreFunction = Callable[..., Array]
"""A function of (mean, sd, y) that is written in JAX and acts elementwise."""

Kernel = Callable[[Any, Any], Any]
_KERNELS: dict[ScoreFunction, Kernel] = {
    scores.crps: lambda E, G: G / 2 - E,
    scores.scrps: lambda E, G: -E / G - xnp.log(G) / 2,
    scores.root: lambda E, G: -E * G**-0.5,
    scores.rcrps: lambda E, G: G / 2 - E,
}


class Scaling(NamedTuple):
    """In other units, S(c error, c sd) = c^power S(error, sd) − offset log c."""

    power: float
    offset: float = 0.0


class Score(Module):
    """A function of (mean, sd, y), where higher is better, and what is known of it.

    The bare function will do as a `score` argument. This class adds a name for the
    summary, and a `Scaling` that spares the fast path a third of its sums.
    """

    function: ScoreFunction
    name: str = eqx.field(static=True)
    scaling: Scaling | None = eqx.field(static=True, default=None)
    c: Float[Array, ""] | None = None
    """The rCRPS's cut-off."""

    @property
    def kernel(self) -> Kernel | None:
        """A built-in kernel score as a function of E|X − y| and E|X − X′|."""
        return _KERNELS.get(self.function) if self.is_built_in else None

    @property
    def integrates(self) -> bool:
        """Whether it needs the whole prediction, and not just its density near y."""
        return self.function is not scores.hyvarinen

    @property
    def is_built_in(self) -> bool:
        """Whether the function is one of `loosjax.scores`."""
        return any(self.function is score.function for score in SCORES.values())

    @property
    def needs_jax(self) -> bool:
        """Whether the function is a user's, which may not run in NumPy."""
        return not self.is_built_in

    @property
    def has_cutoff(self) -> bool:
        """Whether it takes a `c`."""
        return self.function is scores.rcrps

    def __call__(self, error: Array, sd: Scalar, y: Array) -> Array:
        """The score of each value y, whose prediction has this error and sd."""
        if self.is_built_in:  # they see y only through the error
            cutoff = () if self.c is None else (self.c,)
            return self.function(0.0, sd, error, *cutoff)
        value = self.function(y - error, xnp.broadcast_to(sd, y.shape), y)
        if xnp.shape(value) != y.shape:
            raise InputError(
                f"The score returned shape {xnp.shape(value)} for arguments of shape "
                f"{y.shape}. It must act elementwise: do not sum or average in it."
            )
        return value

    def of(self, predictions: Predictive) -> Array:
        """The score of each of some predictions that need not be normal."""
        self.require_any_distribution()
        if self.kernel is not None:
            return self.kernel(*predictions.distances(self.c))
        return predictions.log_density() if self.integrates else predictions.hyvarinen()

    def require_any_distribution(self) -> None:
        """Refuse a user's score, which is written for normal predictions."""
        if not self.is_built_in:
            raise InputError(
                f"The score {self.name!r} is a function of (mean, sd, y), so it cannot "
                "see the shape of a prediction that is not normal. Use one of "
                f"{', '.join(SCORES)}."
            )

    @portable
    def steepness(self, sd: Scalar) -> Array:
        """Its mean curvature in log sd at a true prediction, over the log score's."""
        z = np.linspace(-7, 7, 281)
        weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
        low, middle, high = (
            weights @ self(sd * z, sd * np.exp(k), sd * z) for k in (-0.1, 0.0, 0.1)
        )
        return (2 * middle - low - high) / (2 * np.cosh(0.2) - 2) * 2

    @portable
    def is_robust(self, sd: Scalar, y: Scalar) -> Array:
        """Whether the loss grows more slowly than the square of a large error."""
        far = sd * xnp.array([0.0, 1e3, 2e3])
        loss = -self(far, sd, y + far)
        return loss[2] - loss[0] < 3 * (loss[1] - loss[0])


SCORES = {
    score.name: score
    for score in (
        Score(scores.log, "log", Scaling(0.0, 1.0)),
        Score(scores.crps, "crps", Scaling(1.0)),
        Score(scores.scrps, "scrps", Scaling(0.0, 0.5)),
        Score(scores.root, "root", Scaling(0.5)),
        Score(scores.rcrps, "rcrps"),
        Score(scores.hyvarinen, "hyvarinen", Scaling(-2.0)),
    )
}
