"""The log-likelihood as an objective."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from typing_extensions import override

from loosjax.backend import (
    Array,
    Derivatives,
    Float,
    Scalar,
    can_use_numpy,
    suits_numpy,
    to_host,
    xnp,
)
from loosjax.errors import InputError
from loosjax.models import Density, Joint, Laplace, Model
from loosjax.objectives.fast.laplace import LocalLaplace
from loosjax.objectives.fast.local import Differentiates, Local
from loosjax.objectives.objective import Objective
from loosjax.sparse import inverse_factor, log_determinant


class Likelihood(Objective[Joint]):
    """One term for each replicate: its log density."""

    sees_all_distances: ClassVar[bool] = True
    has_fisher_identity: ClassVar[bool] = True
    leaves_out: ClassVar[bool] = False

    @override
    def prepare(self, model: Model, y: Float[Array, "replicates sites"]) -> Joint:
        return model.density(y)

    @override
    def terms(self, model: Model, prepared: Joint) -> Float[Array, "1 replicates"]:
        return prepared.logarithms(model)[None]

    @override
    def in_numpy(
        self, model: Model, prepared: Joint, theta: Array, task: str
    ) -> Differentiates | None:
        if isinstance(prepared, Laplace) and can_use_numpy(model, prepared, theta):
            return LocalLaplace(model, prepared, theta)
        if not isinstance(prepared, Density) or prepared.expansion is None:
            return None
        if not suits_numpy(model, prepared, theta):
            return None
        return _LocalDensity(*to_host((model, theta, prepared)))

    @override
    def log_likelihood(self, total: float) -> float:
        return total


class Restricted(Likelihood):
    """REML: the likelihood with β integrated out, which adds −½ log|XᵀWX/2π|.

    That does not depend on β, whose maximum is still at generalised least squares.
    """

    free: tuple[bool, ...] | None = eqx.field(static=True, default=None)
    """The coefficients that are integrated out. None stands for all."""
    shift: Scalar = 0.0
    """What makes the value that of the user's own covariates."""

    @property
    @override
    def name(self) -> str:
        return "reml"

    @override
    def prepare(self, model: Model, y: Float[Array, "replicates sites"]) -> Joint:
        if not model.is_gaussian:
            raise InputError("REML is for Gaussian models. Use score='likelihood'.")
        return model.density(y)

    @property
    @override
    def is_penalised(self) -> bool:
        return True

    @override
    def for_coefficients(self, free: np.ndarray, basis: Array | None) -> Self:
        shift = (
            0.0
            if basis is None
            else np.linalg.slogdet(np.asarray(basis)[free][:, free])[1]
        )
        return dataclasses.replace(
            self, free=tuple(free.tolist()), shift=np.asarray(shift)
        )

    @override
    def penalty(self, model: Model, prepared: Joint) -> Scalar:
        assert isinstance(prepared, Density)
        XX = prepared.moments(model).XX
        kept = np.flatnonzero(np.ones(XX.shape[-1]) if self.free is None else self.free)
        if not len(kept):
            return super().penalty(model, prepared)
        each = xnp.broadcast_to(XX, (len(prepared.counts), *XX.shape[1:]))
        information = xnp.tensordot(1.0 * (prepared.counts > 0), each, 1)[kept][:, kept]
        determinant = log_determinant(inverse_factor(information / (2 * np.pi)))
        return super().penalty(model, prepared) + self.shift - determinant / 2


class _LocalDensity(Local):
    """The log density is linear in the monomials over c², the plain ones, and log c."""

    def __init__(self, model: Model, theta: Array, density: Density) -> None:
        assert density.expansion is not None
        self._density = density
        self._monomials, self._moments = density.expansion
        super().__init__(model, theta)

    @override
    def weights(self, theta: np.ndarray) -> np.ndarray:
        plain, log_scale = self._monomials.split(theta)
        return np.concatenate(
            [self._monomials.at(self.model, theta), plain, [log_scale]]
        )

    @override
    def partials(self) -> Derivatives:
        density, moments = self._density, self._moments
        shift = self.beta - density.origin

        def total(parts: Array) -> np.ndarray:
            """For each monomial, over the replicates that are scored."""
            shape = len(parts), len(density.counts), *parts.shape[2:]
            return np.broadcast_to(parts, shape)[:, density.counts > 0].sum(axis=1)

        linear = [total(moments.squares(shift)), total(moments.log_determinant)]
        by_weights = -np.concatenate([*linear, [2 * density.counts.sum()]]) / 2
        pulls = total(moments.eX - moments.XX @ shift)
        a = self.inner.value[: len(pulls)]
        mixed = np.zeros((len(by_weights), len(shift)))
        mixed[: len(pulls)] = pulls
        hessian = np.block(
            [
                [np.zeros((len(mixed), len(mixed))), mixed],
                [mixed.T, -np.tensordot(a, total(moments.XX), 1)],
            ]
        )
        value = density.logarithms(self.model.with_vector(self.theta)).sum()
        return Derivatives(np.asarray(value), np.append(by_weights, a @ pulls), hessian)
