"""A Markov field observed with noise, anywhere in its domain."""

from collections.abc import Mapping

import equinox as eqx
from typing_extensions import override

from loosjax.backend import ArrayLike
from loosjax.fields import ProjectedTerm, as_field
from loosjax.models.noisy import Noisy, Observing
from loosjax.solvers import Planner


class Latent(Noisy):
    """y = covariates @ beta + field(locations) + independent noise.

    Args:
        field: A Markov field such as `Matern`, or your own module with a `precision()`.
        locations: A row of coordinates for each site, inside the field's domain. They
            may repeat. For a field without coordinates, a vector of node numbers.
        covariates: (sites, p), or (replicates, sites, p), used as given.
        beta: Their coefficients.
        noise_sd: A number is a parameter, which starts from the data if left out. A
            vector holds each site's known sd, and 0 means no noise.
        subgrid: Whether predictions add the variance of a Matérn field that is lost by
            interpolating between nodes. It changes no estimate and no predicted mean.
        solver: A subclass of `loosjax.extend.Solver`. By default one is chosen.
        family: "gaussian" (the default), "student", "poisson", "negative_binomial",
            "binomial", "gamma", "tweedie", "delta_gamma" or "delta_lognormal". The sum
            above, without noise, is then the linear predictor.
        family_params: Values for its parameters, such as {"df": 4}.
        weights: For each site, how many observations' worth its value is. For the
            binomial they are the trials, and y is the share that succeeded.
        offset: A known part of the mean, (sites,) or (replicates, sites).

    All leave-one-out predictions come from one sparse factorisation for each pattern of
    gaps in y, and stay accurate as the noise goes to zero.

    >>> from loosjax import Lattice, Matern
    >>> field = Matern(Lattice(range(11)), range=8.0, sd=1.0)
    >>> model = Latent(field, [2.0, 4.5, 8.0], noise_sd=0.1)
    >>> mean, sd = model.predict([1.0, 1.2, 0.4], [3.0])
    >>> round(float(mean[0]), 1)
    1.1
    """

    term: ProjectedTerm

    def __init__(
        self,
        field: eqx.Module,
        locations: ArrayLike,
        covariates: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        noise_sd: ArrayLike | None = None,
        *,
        subgrid: bool = False,
        solver: Planner | None = None,
        family: str | None = None,
        family_params: Mapping[str, ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        term = ProjectedTerm(as_field(field), locations, bool(subgrid))
        observing = Observing(noise_sd, family, family_params, weights, offset)
        super().__init__(term, covariates, beta, observing, solver)

    @property
    def subgrid(self) -> bool:
        """Whether predictions add the variance that is lost between nodes."""
        return self.term.subgrid

    @override
    def arguments(self) -> dict[str, object]:
        return {"field": self.field, "subgrid": self.subgrid} | super().arguments()
