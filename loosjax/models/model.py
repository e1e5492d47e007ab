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

Where = tuple[ArrayLike | None, ArrayLike | None, ArrayLike]
"""The locations, covariates and noise of `Model.predict`."""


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
        return inputs.require_finite(self._sampled(key, count)).reshape(shape)

    def _sampled(self, key: inputs.Key, count: int) -> Float[Array, "count sites"]:
        errors = self.draw(inputs.check_key(key), count, None).observed
        return errors + self.mean().reshape(-1, self.size)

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
            covariates: Their values at `locations`. If the model has an offset, that
                may follow as one more column. Otherwise it is zero there.
            noise: False predicts the field (with its mean) without the noise, and for a
                family with a link, on the link's scale. A number or a vector gives the
                sd of the new observations' noise.
            beta_uncertainty: True adds the uncertainty of coefficients estimated by
                generalised least squares (universal kriging). A matrix gives their
                covariance instead, as from `godambe`.
        """
        self.require_values()
        data = self.check_response(y)
        of_beta = self._beta_covariance(beta_uncertainty)
        found = self._predicted(data, (locations, covariates, noise), of_beta)
        mean, sd = (
            part.reshape(self.shape_of_predictions(y, locations)) for part in found
        )
        return as_jax(inputs.require_finite(mean)), as_jax(inputs.require_finite(sd))

    def _predicted(
        self, data: Array, where: Where, of_beta: Array | bool
    ) -> tuple[Array, Array]:
        new = self._new_sites(len(data), *where)
        if self.is_gaussian:
            return self._kriged(data, new, of_beta)
        return self._filled(data, new, of_beta, np.random.default_rng(0))[:2]

    def sampled_predictions(
        self,
        generator: np.random.Generator,
        y: ArrayLike,
        new: Where,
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
        copies = inputs.check_count(draws, "draws")
        where = locations, covariates, noise
        drawn = self._conditioned(inputs.check_key(key), data, where, copies)
        return as_jax(drawn.reshape(copies, *self.shape_of_predictions(y, locations)))

    def simulated_conditional(
        self,
        generator: np.random.Generator,
        y: Float[np.ndarray, "replicates sites"],
        new: Where,
        count: int,
        with_beta: bool = False,
    ) -> Float[np.ndarray, "count replicates targets"]:
        """As `sample_conditional`, with other numbers, which need no compiling.

        Only a family that is not Gaussian can draw the coefficients too.
        """
        is_quick = can_use_numpy(self)
        key = generator if is_quick else jax.random.key(generator.integers(2**32))
        with using_numpy(is_quick):
            return np.asarray(self._conditioned(key, y, new, count))

    def _conditioned(
        self, key: Randomness, data: Array, where: Where, copies: int
    ) -> Float[Array, "copies replicates targets"]:
        require_memory(copies * data.size, f"Making {copies:,} draws", _FEWER)
        new = self._new_sites(len(data), *where)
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
        bare = new._replace(design=new.design[:1, :, :0], offset=np.zeros(()))
        shift, _ = krige(centred, solver, differences, bare, False)

        errors = xnp.atleast_2d(new.noise) ** 0.5 * normal(noise_key, field.shape)
        drawn = (field + shift + errors).reshape(copies, len(data), -1)
        drawn += (new.design @ self.coefficients() + new.offset)[None]
        return inputs.require_finite(drawn)

    def check_response(self, y: ArrayLike) -> Float[Array, "replicates sites"]:
        """A user's data, with a row for each replicate."""
        data = inputs.check_response(y, self.covariates, self.term)
        if self.offset is not None and self.offset.shape[:-1] not in ((), (len(data),)):
            raise InputError(
                f"y has {len(data):,} replicates, but the offset has "
                f"{len(self.offset):,}. Give a row for each, or one vector for all."
            )
        return data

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
        new = self._placed(replicates, locations, covariates)
        own = given = np.zeros(())
        if not isinstance(noise, bool | np.bool_):
            given = check_noise(noise, count_of(new.targets), "noise") ** 2
        elif noise:
            own = self.family.new_variance(locations is None)
        fitted_noise = own if self.family.parameters() else None
        variance = own + given + self.term.unresolved_variance(locations, fitted_noise)
        return new._replace(noise=variance + self.term.unknown_variance(new.inputs))

    def _placed(
        self, replicates: int, locations: ArrayLike | None, covariates: ArrayLike | None
    ) -> NewSites:
        """As `_new_sites`, without noise."""
        targets = self.term.targets(locations)
        own = self.inputs()
        p = self.covariates.shape[-1]
        X = inputs.check_new_covariates(
            own if locations is None and covariates is None else covariates,
            count_of(targets),
            p,
            replicates,
            own.shape[-1],
        )
        X = X if X.ndim == 3 else X[None]
        new = NewSites(targets, X[..., :p], np.zeros(()))
        rest = X[..., p:]
        if not rest.shape[-1] and locations is None:
            rest = (
                own.reshape(-1, *own.shape[-2:])[..., p:] if own.shape[-1] > p else rest
            )
        if rest.shape[-1] and self.offset is not None:
            new, rest = new._replace(offset=rest[..., 0]), rest[..., 1:]
        if not rest.shape[-1] or locations is None:
            return new
        return new._replace(
            targets=self.term.targets_with(locations, rest[0]), inputs=rest[0]
        )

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
