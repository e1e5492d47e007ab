"""What every model offers its user, and the data that it prepares for objectives."""

import abc
import math
from collections.abc import Sequence
from typing import Any, Protocol, Self

import jax
import numpy as np
import scipy.special

from loosjax.backend import (
    Array,
    ArrayLike,
    Float,
    Scalar,
    as_floats,
    as_jax,
    can_use_numpy,
    namespace,
    require_memory,
    to_host,
    using_numpy,
    xnp,
)
from loosjax.errors import InputError, NothingScored
from loosjax.families import check_noise
from loosjax.fields import Draws, Randomness, Targets, count_of, normal, split
from loosjax.models import inputs
from loosjax.models.density import Density, Joint, log_density
from loosjax.models.kriging import NewSites, krige
from loosjax.models.leave_out.factored import leave_out_sets
from loosjax.models.leave_out.predictions import LeaveOut, Residuals, residuals
from loosjax.models.leave_out.sets import Sets
from loosjax.models.prepared import Prepared
from loosjax.models.specification import Specification
from loosjax.models.tangles import untangling
from loosjax.models.type_g import filling
from loosjax.models.type_g.filling import Filled
from loosjax.solvers import Replicates, Request

_FEWER = "Draw fewer at a time."


class LeavesOut(Protocol):
    """What a model needs of a holdout."""

    def prepare(self, model: "Model", y: Float[Array, "replicates sites"]) -> LeaveOut:
        """The data, made ready for predicting each value from outside its set."""
        ...


class Model(Specification):
    """Observations with mean `covariates @ beta` and a Gaussian field around it.

    Data y is (sites,) or (replicates, sites), with NaN where it is missing. On a
    lattice the sites may have its shape, as in (replicates, rows, columns).
    """

    @property
    def field(self) -> Any:
        """The field, as it was given."""
        return self.term.field.as_given

    def loo(
        self, y: ArrayLike, *, holdout: LeavesOut | None = None
    ) -> tuple[Array, Array]:
        """The mean and sd of each observation given all others, each shaped like y.

        They are NaN where y is, and for a `TypeG` field also beside a gap.
        `holdout` leaves out more, as in `fit`.
        """
        self.require_values()
        data = self.check_response(y)
        if holdout is None:
            prepared = self.every_prediction(data)
        else:
            prepared = check_holdout(holdout).prepare(self, data)
        error, sd = to_host(residuals(self, prepared.at(self)))
        filled, scored = to_host((prepared.y, prepared.scored))
        inputs.require_finite(error + sd, scored)

        def like_y(values: Array) -> Array:
            where_scored = namespace(values, scored).where(scored, values, np.nan)
            return as_jax(where_scored.T.reshape(np.shape(y)))

        return like_y(filled - error), like_y(sd)

    def pit(self, y: ArrayLike) -> np.ndarray:
        """The probability of a lower value than each, given all the others.

        These are uniform if the model is right, and NaN wherever `loo` is.
        """
        z = self.standardised(y)[1]
        return scipy.special.ndtr(z).reshape(np.shape(y))

    def standardised(self, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The mean from `loo`, and Φ⁻¹ of `pit`, with a row for each replicate."""
        self.require_values()
        data = np.asarray(self.check_response(y))
        prepared = self.every_prediction(data)
        (error, sd), z = prepared.at(self).normal_scores(self)
        inputs.require_finite(error + sd, to_host(prepared.scored))
        return np.where(np.isnan(z), np.nan, data.T - error).T, z.T

    def log_likelihood(self, y: ArrayLike) -> Float[Array, ""]:
        """The log density of the observed values, summed over the replicates."""
        self.require_values()
        prepared = self.density(self.check_response(y))
        return as_jax(inputs.require_finite(log_density(self, prepared)))

    def sample(self, key: inputs.Key, replicates: int | None = None) -> Array:
        """Simulated data, (sites,) or (replicates, sites), from a JAX key or a seed."""
        self.require_values()
        mean = self.mean()
        if mean.ndim == 2 and replicates not in (None, len(mean)):
            raise InputError(
                f"The covariates are for {len(mean):,} replicates, not {replicates}. "
                "Leave `replicates` out."
            )
        shape = mean.shape if replicates is None else (replicates, self.size)
        count = inputs.check_count(shape[0], "replicates") if len(shape) == 2 else 1
        require_memory(count * self.size, f"Drawing {count:,} replicates", _FEWER)
        errors = self.draw(inputs.check_key(key), count, None).observed
        drawn = errors + mean.reshape(-1, self.size)
        return inputs.require_finite(drawn).reshape(shape)

    def simulated(self, seed: Sequence[int], count: int) -> np.ndarray:
        """As `sample`, but with other numbers, which need no compiling."""
        generator = np.random.default_rng(seed)
        if not can_use_numpy(self):
            return np.asarray(self.sample(generator.integers(2**32), count))
        model = to_host(self)
        with using_numpy():
            errors = model.draw(generator, count, None).observed
        return np.asarray(inputs.require_finite(errors + model.mean()))

    def predict(
        self,
        y: ArrayLike,
        locations: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        *,
        noise: ArrayLike = True,
        beta_uncertainty: ArrayLike = False,
    ) -> tuple[Array, Array]:
        """The mean and sd of a new observation at each location, for each replicate.

        Args:
            y: The data.
            locations: Where to predict. By default the model's own sites, which fills
                the gaps in y.
            covariates: Their values at `locations`.
            noise: False predicts the field (with its mean) without the noise. A number
                or a vector gives the sd of the new observations' noise.
            beta_uncertainty: True adds the uncertainty of coefficients estimated by
                generalised least squares (universal kriging). A matrix gives their
                covariance instead, as from `godambe`.
        """
        self.require_values()
        data = self.check_response(y)
        new = self._new_sites(len(data), locations, covariates, noise)
        of_beta = self._beta_covariance(beta_uncertainty)
        if self.is_gaussian:
            found = self._kriged(data, new, of_beta)
        else:
            found = self._filled(data, new, of_beta, np.random.default_rng(0))[:2]
        mean, sd = (
            part.reshape(self.shape_of_predictions(y, locations)) for part in found
        )
        return as_jax(inputs.require_finite(mean)), as_jax(inputs.require_finite(sd))

    def sampled_predictions(
        self,
        generator: np.random.Generator,
        y: ArrayLike,
        new: tuple[ArrayLike | None, ArrayLike | None, ArrayLike],
        beta_uncertainty: ArrayLike = False,
    ) -> Filled:
        """As `predict` for a Type G field, but with the whole of each distribution."""
        data = self.check_response(y)
        of_beta = self._beta_covariance(beta_uncertainty)
        return self._filled(data, self._new_sites(len(data), *new), of_beta, generator)

    def _filled(
        self,
        data: Array,
        new: NewSites,
        of_beta: Array | bool,
        generator: np.random.Generator,
    ) -> Filled:
        if (
            of_beta is not False
        ):  # it moves these about as it moves the linear predictor
            wider, plain = (self._kriged(data, new, own)[1] for own in (of_beta, False))
            new = new._replace(noise=new.noise + np.maximum(wider**2 - plain**2, 0.0))
        return filling.fill(self, data, new, generator)

    def _kriged(
        self, data: Array, new: NewSites, of_beta: Array | bool
    ) -> tuple[Array, Array]:
        solver = self.solver_for(Request.about(data)._replace(targets=new.targets))
        model = self
        if of_beta is True and (T := untangling(self.covariates)) is not None:
            model = self.in_basis(T)
            new = new._replace(design=new.design @ T)
        return krige(model, solver, model.centred(data), new, of_beta)

    def sample_conditional(
        self,
        key: inputs.Key,
        y: ArrayLike,
        locations: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        *,
        draws: int = 1,
        noise: ArrayLike = True,
    ) -> Array:
        """Joint draws of what `predict` predicts, along a new first axis."""
        self.require_values()
        data = self.check_response(y)
        new = self._new_sites(len(data), locations, covariates, noise)
        copies = inputs.check_count(draws, "draws")
        drawn = self._conditioned(inputs.check_key(key), data, new, copies)
        return as_jax(drawn.reshape(copies, *self.shape_of_predictions(y, locations)))

    def simulated_conditional(
        self,
        generator: np.random.Generator,
        y: Float[np.ndarray, "replicates sites"],
        new: tuple[ArrayLike | None, ArrayLike | None, ArrayLike],
        count: int,
    ) -> Float[np.ndarray, "count replicates targets"]:
        """As `sample_conditional`, with other numbers, which need no compiling.

        `new` holds its locations, covariates and noise.
        """
        sites = self._new_sites(len(y), *new)
        is_quick = can_use_numpy(self)
        key = generator if is_quick else jax.random.key(generator.integers(2**32))
        with using_numpy(is_quick):
            return np.asarray(self._conditioned(key, y, sites, count))

    def _conditioned(
        self, key: Randomness, data: Array, new: NewSites, copies: int
    ) -> Float[Array, "copies replicates targets"]:
        require_memory(copies * data.size, f"Making {copies:,} draws", _FEWER)
        if not self.is_gaussian:
            return filling.draw(self, data, new, inputs.generator_of(key), copies)
        field_key, noise_key = split(key)

        # An unconditional draw, plus the kriged difference between its data and ours.
        tiled = namespace(data).tile(data, (copies, 1))
        simulated, field = self.draw(field_key, len(tiled), new.targets)
        assert field is not None
        mean = self.mean().reshape(1, -1, self.size)
        offset = (simulated.reshape(copies, *data.shape) + mean).reshape(tiled.shape)
        centred = self.without_mean()
        differences = Replicates.of(tiled, offset, centred.design())
        solver = self.solver_for(Request.about(data)._replace(targets=new.targets))
        bare = new._replace(design=new.design[:1, :, :0])
        shift, _ = krige(centred, solver, differences, bare, False)

        errors = xnp.atleast_2d(new.noise) ** 0.5 * normal(noise_key, field.shape)
        drawn = (field + shift + errors).reshape(copies, len(data), -1)
        drawn += (new.design @ self.coefficients())[None]
        return inputs.require_finite(drawn)

    def check_response(self, y: ArrayLike) -> Float[Array, "replicates sites"]:
        """A user's data, with a row for each replicate."""
        return inputs.check_response(y, self.covariates, self.term)

    @abc.abstractmethod
    def started(self, y: Array, spread: Scalar, prepared: Prepared) -> Self:
        """A copy with a starting value for every parameter but β, which has one."""

    def advice(self) -> list[str]:
        """Warnings about the fitted values."""
        return self.term.advice()

    def leave_out(self, y: Array, sets: Sets | None = None) -> LeaveOut:
        """The data, prepared for what a fit scores. Only β needs a value yet."""
        return leave_out_sets(self, y, sets or Sets.singles(self.size))

    def every_prediction(self, y: Array) -> LeaveOut:
        """Leave-one-out for all that is observed, even if a fit would score less."""
        return self.leave_out(y)

    def residuals_at(self, y: np.ndarray, sites: np.ndarray) -> Residuals:
        """Leave-one-out at some sites, on the host. Each replicate is a column."""
        try:
            prepared = self.leave_out(y)
        except NothingScored:  # every node lies beside a gap
            prepared = self.every_prediction(y)
        return prepared.at(self).residuals_at(
            self, sites[:, None], np.arange(len(y))[None]
        )

    def leave_out_nearest(self, y: Array, count: int) -> LeaveOut:
        """The data, prepared for predicting each site from its nearest alone."""
        raise InputError(
            "Nearest needs a Dense model whose locations are not traced. A Markov "
            "field is sparse already: leave the holdout out."
        )

    def density(self, y: Array) -> Joint:
        """The data, prepared for its log density."""
        return Density.of(self, y)

    def draw(self, key: Randomness, count: int, targets: Targets | None) -> Draws:
        """Independent draws of the observations less their mean, and of the targets."""
        return self.term.draw(self.family, key, count, targets)

    def predicting_from(self, count: int) -> Self:
        """A copy that predicts from this many nearest sites, if that is left open."""
        return self

    def for_pieces(self) -> Self:
        """A copy that may keep work from one piece of the data for the next."""
        return self

    def require_least_squares(self) -> None:
        """Refuse generalised least squares, if predictions form no products with W."""

    def shape_of_predictions(
        self, y: ArrayLike, locations: ArrayLike | None
    ) -> tuple[int, ...]:
        """That of predictions from y: its own, or its replicates by the locations."""
        shape = np.shape(y)
        if locations is None:
            return shape
        is_stacked = len(shape) > 1 and math.prod(shape[1:]) == self.size
        return (*shape[:1], -1) if is_stacked else (-1,)

    def _new_sites(
        self,
        replicates: int,
        locations: ArrayLike | None,
        covariates: ArrayLike | None,
        noise: ArrayLike,
    ) -> NewSites:
        """The arguments of `predict`, checked."""
        targets = self.term.targets(locations)
        count = count_of(targets)
        if locations is None and covariates is None:
            covariates = self.covariates
        design = inputs.check_new_covariates(
            covariates, count, self.covariates.shape[-1], replicates
        )
        own = given = np.zeros(())
        if not isinstance(noise, bool | np.bool_):
            given = check_noise(noise, count, "noise") ** 2
        elif noise:
            own = self.family.new_variance(locations is None)
        fitted_noise = own if self.family.parameters() else None
        variance = own + given + self.term.unresolved_variance(locations, fitted_noise)
        return NewSites(targets, design if design.ndim == 3 else design[None], variance)

    def _beta_covariance(self, given: ArrayLike) -> Array | bool:
        """The argument `beta_uncertainty`, checked."""
        p = self.covariates.shape[-1]
        if np.ndim(given) == 0 and given in (None, False, True):
            if wanted := bool(given) and p > 0:
                self.require_least_squares()
            return wanted
        if (covariance := as_floats(given, "beta_uncertainty")).shape != (p, p):
            raise InputError(f"beta_uncertainty must be True or a {p} × {p} matrix.")
        return covariance


def require_model(model: object) -> Model:
    """The argument, if it is a model."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, not a {type(model).__name__}. Wrap a field in one: "
            "Direct(Matern(Lattice(latitude, longitude)))."
        )
    return model


def check_holdout(holdout: LeavesOut) -> LeavesOut:
    """The argument, if it is a holdout."""
    if isinstance(holdout, type) or not hasattr(holdout, "prepare"):
        raise InputError(
            f"holdout cannot be {holdout!r}. Give Blocks(size), Groups(labels), "
            "Buffer(radius), or None to leave out one at a time."
        )
    return holdout
