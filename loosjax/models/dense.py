"""A Gaussian field with a covariance function, observed with noise."""

from collections.abc import Callable, Mapping
from typing import Any, Self, cast

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, ArrayLike, Scalar, in_numpy, is_traced, is_tracing
from loosjax.errors import InputError
from loosjax.fields import (
    Draws,
    PointTerm,
    Randomness,
    Targets,
    as_covariance,
    count_of,
)
from loosjax.models.density import Joint
from loosjax.models.inputs import check_count
from loosjax.models.leave_out.nearest import leave_out_nearest
from loosjax.models.leave_out.predictions import LeaveOut, Residuals
from loosjax.models.noisy import Noisy, Observing
from loosjax.models.sequential import MANY_SITES, sequential_density, sequential_draws
from loosjax.parameters import with_attributes
from loosjax.solvers import Planner

_JOINTLY = 3_000


class Dense(Noisy):
    """y = covariates @ beta + field(locations) + noise, with the covariance in full.

    `covariance` is a `MaternCovariance`, or a function of two points written in JAX: an
    Equinox module, if it has parameters to estimate. The other arguments are those of
    `Latent`. It needs no mesh, but time grows as the cube of the number of sites, so
    beyond a few thousand use `Latent`, or fit with `holdout=Nearest()`. With `nearest`,
    `loo` and `predict` use only that many of the nearest observed sites, at a linear
    cost. Beyond 10,000 sites, the likelihood and samples are then Vecchia's.

    >>> from loosjax import MaternCovariance
    >>> model = Dense(MaternCovariance(2.0, 1.0, nu=0.5), [0.0, 1.0], noise_sd=0)
    >>> mean, sd = model.loo([1.0, 0.0])
    >>> round(float(mean[1]), 4)
    0.3679
    """

    term: PointTerm

    def __init__(
        self,
        covariance: Callable[..., Scalar],
        locations: ArrayLike,
        covariates: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        noise_sd: ArrayLike | None = None,
        *,
        nearest: int | None = None,
        solver: Planner | None = None,
        family: str | None = None,
        family_params: Mapping[str, ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        nearest = None if nearest is None else check_count(nearest, "nearest")
        term = PointTerm(as_covariance(covariance), locations, nearest)
        observing = Observing(noise_sd, family, family_params, weights, offset)
        super().__init__(term, covariates, beta, observing, solver)
        if nearest is not None and not self.family.is_gaussian:
            raise InputError(
                "nearest serves only the Gaussian family. For many sites, use "
                "Latent(Matern(Mesh.from_points(locations)), locations)."
            )

    @property
    def covariance(self) -> Any:
        """The covariance function, as it was given."""
        return self.field

    @property
    def nearest(self) -> int | None:
        """How many sites a prediction uses, if not all."""
        return self.term.nearest

    @override
    def arguments(self) -> dict[str, object]:
        return {"covariance": self.field, "nearest": self.nearest} | super().arguments()

    @override
    def every_prediction(self, y: Array) -> LeaveOut:
        if self.nearest is None:
            return super().every_prediction(y)
        return leave_out_nearest(self, y, self.nearest, False)

    @override
    def residuals_at(self, y: np.ndarray, sites: np.ndarray) -> Residuals:
        prepared = self.every_prediction(y).at(self)
        return prepared.residuals_at(self, sites[:, None], np.arange(len(y))[None])

    @override
    def leave_out_nearest(self, y: Array, count: int) -> LeaveOut:
        if self.term.points() is None:
            return super().leave_out_nearest(y, count)
        return leave_out_nearest(self, y, count, True)

    @override
    def density(self, y: Array) -> Joint:
        return (
            sequential_density(self, y) if self._is_sequential else super().density(y)
        )

    @override
    def draw(self, key: Randomness, count: int, targets: Targets | None) -> Draws:
        # A joint draw at many targets needs their covariance's eigenvectors.
        points = 0 if targets is None else self.size + count_of(targets)
        is_large = self._is_sequential or points > (
            _JOINTLY if in_numpy() else MANY_SITES
        )
        if not is_large or is_traced(self, key, targets) or is_tracing():
            return super().draw(key, count, targets)
        return sequential_draws(self, key, count, cast(Array | None, targets))

    @property
    def _is_sequential(self) -> bool:
        return self.nearest is not None and self.size > MANY_SITES

    @override
    def predicting_from(self, count: int) -> Self:
        if self.nearest is not None:
            return self
        term = with_attributes(self.term, {"nearest": count})
        return self.with_attributes({"term": term})

    @override
    def require_least_squares(self) -> None:
        if self.nearest is not None:
            raise InputError(
                "Generalised least squares needs all of the sites at once, and this "
                "model predicts from the nearest. Leave out beta_uncertainty, or give "
                "model.predict the coefficients' covariance in place of True."
            )
