"""What models of scattered, noisy observations share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, cast

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, ArrayLike, Float, Scalar, as_jax, is_traced
from loosjax.errors import InputError
from loosjax.families import Family, Other, TwoPart, family_of
from loosjax.fields import Randomness, Term
from loosjax.models import inputs, start
from loosjax.models.density import Joint
from loosjax.models.laplace import checks, predicting
from loosjax.models.laplace import start as laplace_start
from loosjax.models.laplace.density import Laplace
from loosjax.models.laplace.leave_out import LaplaceLeaveOut, require_host
from loosjax.models.laplace.parts import weights_of
from loosjax.models.leave_out.predictions import LeaveOut
from loosjax.models.leave_out.sets import Sets
from loosjax.models.model import Model, Where
from loosjax.models.prepared import Prepared
from loosjax.parameters import checked_values
from loosjax.solvers import Planner


class Observing(NamedTuple):
    """The arguments of `Latent` and `Dense` that say how the field is observed."""

    noise_sd: ArrayLike | None
    family: str | None
    family_params: Mapping[str, ArrayLike] | None
    weights: ArrayLike | None
    offset: ArrayLike | None


class Noisy(Model):
    """offset + covariates @ beta + field(locations), observed as the family says.

    A family that is not Gaussian goes by the Laplace approximation, in `laplace`.
    """

    def __init__(
        self,
        term: Term,
        covariates: ArrayLike | None,
        beta: ArrayLike | None,
        observing: Observing,
        solver: Planner | None,
    ) -> None:
        self.term = term
        self.covariates = inputs.check_covariates(covariates, term.size)
        self.beta = inputs.check_beta(beta, self.covariates.shape[-1])
        self.offset = inputs.check_offset(observing.offset, self.covariates)
        if solver is not None and not callable(solver):
            raise InputError(
                f"solver cannot be {solver!r}. Give a subclass of "
                "loosjax.extend.Solver, or leave it out to have one chosen."
            )
        self.planner = solver
        self.family = family_of(
            observing.family,
            observing.noise_sd,
            observing.weights,
            self.covariates,
            lambda family: self.with_attributes({"family": family, "beta": None}),
        )
        self.family = _with_params(self.family, observing.family_params)
        if solver is not None and not self.family.is_gaussian:
            raise InputError("A solver of your own serves only the Gaussian family.")
        self._require_distinct()

    @property
    def locations(self) -> Array:
        """Where the sites are."""
        # Not asserted: `equinox.partition` may leave None in their place.
        return cast(Array, self.term.site_locations())

    @property
    def noise_sd(self) -> Array | None:
        """The noise's standard deviation: one for all sites, or one for each."""
        return self.family.noise_sd

    @override
    def arguments(self) -> dict[str, object]:
        names = ("locations", "covariates", "beta")
        own = {name: getattr(self, name) for name in names} | self.family.arguments()
        optional = {"solver": self.planner, "offset": self.offset}
        return own | {name: v for name, v in optional.items() if v is not None}

    @override
    def check_response(self, y: ArrayLike) -> Float[Array, "replicates sites"]:
        data = super().check_response(y)
        if isinstance(self.family, Other) and not is_traced(data, self.family.weights):
            self.family.check(np.asarray(data), np.asarray(weights_of(self)))
        return data

    @override
    def leave_out(self, y: Array, sets: Sets | None = None) -> LeaveOut:
        if self.family.is_gaussian:
            return super().leave_out(y, sets)
        if sets is not None:
            raise InputError(
                "With a family that is not Gaussian, values are left out one at a "
                "time. Leave the holdout out, or give test data."
            )
        return LaplaceLeaveOut.of(y)

    @override
    def density(self, y: Array) -> Joint:
        return super().density(y) if self.family.is_gaussian else Laplace.of(self, y)

    @override
    def simulated(self, seed: Sequence[int], count: int) -> np.ndarray:
        if self.family.is_gaussian:
            return super().simulated(seed, count)
        return predicting.simulate(self, np.random.default_rng(seed), count)

    @override
    def _sampled(self, key: inputs.Key, count: int) -> Float[Array, "count sites"]:
        if self.family.is_gaussian:
            return super()._sampled(key, count)
        generator = inputs.generator_of(inputs.check_key(key))
        return as_jax(predicting.simulate(self, generator, count))

    def linear_predictors(
        self, data: Array, where: Where, asked: predicting.Asked
    ) -> list[predicting.Linear]:
        """Those of a family that is not Gaussian: one for each part."""
        locations, covariates, noise = where
        if not isinstance(noise, bool | np.bool_):
            raise InputError(
                "Only Gaussian noise has an sd to give. Say noise=True for a new "
                "observation, or noise=False for its linear predictor."
            )
        new = self._placed(len(data), locations, covariates)
        found = predicting.predict_parts(self, data, new, asked)
        inputs.require_finite(np.array([part.mean + part.variance for part in found]))
        return found

    @override
    def _predicted(
        self, data: Array, where: Where, of_beta: Array | bool
    ) -> tuple[Array, Array]:
        if self.family.is_gaussian:
            return super()._predicted(data, where, of_beta)
        if isinstance(self.family, TwoPart) and not isinstance(of_beta, bool):
            raise InputError("For a family of two parts, say beta_uncertainty=True.")
        parts = self.linear_predictors(data, where, predicting.Asked(of_beta))
        if where[2]:
            return predicting.observation_moments(self, parts, self._new_weights(where))
        found = predicting.on_the_link(parts)
        return found.mean, np.sqrt(found.variance)

    @override
    def simulated_conditional(
        self,
        generator: np.random.Generator,
        y: Float[np.ndarray, "replicates sites"],
        new: Where,
        count: int,
        with_beta: bool = False,
    ) -> Float[np.ndarray, "count replicates targets"]:
        if self.family.is_gaussian:
            return super().simulated_conditional(generator, y, new, count)
        parts = self.linear_predictors(
            y, new, predicting.Asked(with_beta, count, generator)
        )
        if not new[2]:
            return predicting.on_the_link(parts).draws
        predictors = [part.draws for part in parts]
        return predicting.observe(self, predictors, self._new_weights(new), generator)

    @override
    def _conditioned(
        self, key: Randomness, data: Array, where: Where, copies: int
    ) -> Float[Array, "copies replicates targets"]:
        if self.family.is_gaussian:
            return super()._conditioned(key, data, where, copies)
        require_host(data)
        generator = inputs.generator_of(key)
        return self.simulated_conditional(generator, np.asarray(data), where, copies)

    def _new_weights(self, where: Where) -> Array:
        """A new observation has the weight 1, unless it is at the model's own site."""
        return weights_of(self) if where[0] is None else np.ones(())

    @override
    def advice(self) -> list[str]:
        sd = self.term.field.quantities().get("sd")
        if not self.family.is_gaussian:
            return checks.advice(self)
        if (
            sd is None
            or sd.value is None
            or sd.value >= 0.05 * np.median(self.family.sd)
        ):
            return super().advice()
        return [
            "The field has collapsed: its sd is under a twentieth of the noise's, so "
            "the data shows no spatial structure beyond the covariates, and the range "
            "means nothing. Check the coordinates, and look for outliers (score "
            "'rcrps' resists them)."
        ]

    @override
    def started(self, y: Array, spread: Scalar, prepared: Prepared) -> Self:
        if not self.family.is_gaussian:
            return laplace_start.started(self, y)
        field = self.term.field
        errors = y - self.mean().reshape(-1, self.size)
        guess = start.from_variogram(
            self.term.points(), errors, spread, field.smoothness()
        )
        model = self.with_field(field.guessed(guess.sd, guess.reach))
        family = self.family.filled({"noise_sd": guess.noise_sd})
        return model.with_attributes({"family": family})

    def _require_distinct(self) -> None:
        """Refuse two observations without noise at one location."""
        if is_traced(self.locations):
            return
        points = self.locations.reshape(self.size, -1)
        exact = points[self.family.exact_sites(self.size)]
        if repeats := len(exact) - len(np.unique(exact, axis=0)):
            raise InputError(
                f"{repeats:,} locations repeat another, and observations without noise "
                "cannot differ there. Leave noise_sd out to estimate it, or average "
                "the repeats."
            )


def _with_params(family: Family, given: Mapping[str, ArrayLike] | None) -> Family:
    """With the values in a user's `family_params`, checked."""
    if given is None:
        return family
    if not isinstance(given, Mapping):
        raise InputError("family_params must be a dict, such as {'df': 4}.")
    return family.with_values(checked_values(family.quantities(), given))
