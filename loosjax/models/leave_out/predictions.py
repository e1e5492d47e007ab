"""The leave-one-out formula, which every kind of prepared data shares."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from typing_extensions import override

from loosjax.backend import (
    Array,
    Float,
    Scalar,
    is_traced,
    namespace,
    portable,
    suits_numpy,
    to_host,
    using_numpy,
    xnp,
)
from loosjax.models.prepared import Free, Prepared
from loosjax.models.specification import Specification
from loosjax.predictive import Predictive


class Residuals(NamedTuple):
    """Each value's error when predicted from others, and that error's sd."""

    error: Float[Array, "..."]
    sd: Float[Array, "..."]
    """Broadcasts against `error`."""


def leave_one_out(u: Array, d: Array) -> Residuals:
    """The prediction of each value from all others.

    With W the precision of the observed values and e those values less their mean, put
    u = We and d = diag(W). The errors are then u/d, and their variances 1/d.
    """
    sd = lax.rsqrt(d) if is_traced(d) else d**-0.5
    return Residuals(u * (1 / d), sd)


class LeaveOut(Prepared):
    """Predictions, each made without the observation that it predicts."""

    y: Float[Array, "sites replicates"]
    """The data, with any finite value in the gaps."""

    @abc.abstractmethod
    def residuals(self, model: Specification) -> Residuals:
        """At the model's parameters, with the shape of y."""

    @override
    def near(
        self,
        model: Specification,
        free: Free,
        rough: bool = False,
        last: Prepared | None = None,
    ) -> "LeaveOut":
        return self

    def at(self, model: Specification) -> "LeaveOut":
        """An equivalent at this model's parameters alone.

        If that takes a large factorisation, it runs the program that fits compile.
        """
        if suits_numpy(model, self) or is_traced(model, self) or not self.is_costly:
            return self
        return self.near(model, np.zeros(len(model.layout()), dtype=bool), rough=True)

    def normal_scores(self, model: Specification) -> tuple[Residuals, np.ndarray]:
        """The residuals, and Φ⁻¹ of each PIT value or else NaN. On the host."""
        found = to_host(residuals(model, self))
        return found, np.where(self.scored, found.error / found.sd, np.nan)

    def residuals_at(
        self, model: Specification, sites: Array, replicates: Array
    ) -> Residuals:
        """At some positions alone, with an error of NaN where nothing is scored."""
        error, sd = to_host(residuals(model, self))
        scored = to_host(self.scored)
        xp = namespace(error, scored)
        at = sites, replicates
        sd = xp.broadcast_to(sd, error.shape)[at]
        return Residuals(xp.where(scored[at], error[at], np.nan), sd)


Reading = Callable[[Predictive], list[Array]]
"""From some predictions to a few numbers about each."""


class Shaped(LeaveOut):
    """Predictions that are not normal, and so are more than a mean and an sd."""

    @abc.abstractmethod
    def read(
        self,
        model: Specification,
        reading: Reading,
        cap: Scalar | None = None,
        integrates: bool = True,
    ) -> Float[Array, "readings sites replicates"]:
        """Numbers about each prediction, or zero where nothing is scored.

        `cap` is that of any distances. Unless it `integrates`, the reading needs only
        the density near y.
        """

    @override
    def residuals(self, model: Specification) -> Residuals:
        mean, sd = self.read(model, lambda found: list(found.moments()))
        return Residuals(-mean, xnp.where(self.scored, sd, 1.0))

    @override
    def normal_scores(self, model: Specification) -> tuple[Residuals, np.ndarray]:
        def reading(found: Predictive) -> list[Array]:
            return [*found.moments(), found.normal_score()]

        with using_numpy():
            mean, sd, z = to_host(self).read(to_host(model), reading)
        is_scored = np.asarray(self.scored)
        found = Residuals(-mean, np.where(is_scored, sd, 1.0))
        return found, np.where(is_scored, z, np.nan)

    @override
    def residuals_at(
        self, model: Specification, sites: Array, replicates: Array
    ) -> Residuals:
        """Each error is its normal score times its sd, so their ratio is normal."""
        wanted = np.zeros(self.scored.shape, dtype=bool)
        wanted[sites, replicates] = True
        (_, sd), z = self.keeping(wanted).normal_scores(model)
        return Residuals((z * sd)[sites, replicates], sd[sites, replicates])


def residuals(model: Specification, prepared: LeaveOut) -> Residuals:
    """`prepared.residuals`, as a program unless it runs only on the host."""
    if not model.family.is_gaussian:
        return prepared.residuals(model)
    return _residuals(model, prepared)


@portable
def _residuals(model: Specification, prepared: LeaveOut) -> Residuals:
    return prepared.residuals(model)
