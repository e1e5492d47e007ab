"""The leave-one-out score (LOOS): Σᵢ S(the prediction of yᵢ from the rest, yᵢ)."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import numpy as np
from typing_extensions import override

from loosjax import scores
from loosjax.backend import (
    Array,
    Float,
    Scalar,
    can_use_numpy,
    in_batches,
    namespace,
    repays_compiling,
    robust,
    suits_numpy,
    to_host,
    xnp,
)
from loosjax.errors import InputError
from loosjax.families import Other
from loosjax.models import (
    GeneralLeaveOut,
    LeaveOut,
    LinearLeaveOut,
    Model,
    Residuals,
    TypeGLeaveOut,
    leave_one_out,
    residuals,
)
from loosjax.objectives.fast import chain_rule
from loosjax.objectives.fast.local import Local
from loosjax.objectives.fast.local_score import LocalScore
from loosjax.objectives.fast.type_g import LocalTypeG
from loosjax.objectives.objective import Objective
from loosjax.objectives.score import Score
from loosjax.sparse import diagonal, times


class LeaveOutScore(Objective[LeaveOut]):
    """One term for each observation: the score of its prediction from the others.

    With a holdout, the prediction is from outside the observation's set.
    """

    score: Score
    prior_weight: Array | None = None
    """What one unit of log density is worth in the score's own units."""
    chooses_cutoff: bool = eqx.field(static=True, default=False)
    """Whether the score's cut-off came from the residuals, and may come again."""

    @property
    @override
    def name(self) -> str:
        return self.score.name

    @override
    def prepare(self, model: Model, y: Float[Array, "replicates sites"]) -> LeaveOut:
        if isinstance(family := model.family, Other):
            raise InputError(
                f"The family {family.name} is fitted by the likelihood, and not by the "
                f"score {self.name!r}. Leave the score out: the summary still gives "
                "leave-one-out scores."
            )
        if not model.is_gaussian:
            self.score.require_any_distribution()
        if self.holdout is None:
            return model.leave_out(y)
        return self.holdout.prepare(model, y)

    @override
    def terms(
        self, model: Model, prepared: LeaveOut
    ) -> Float[Array, "sites replicates"]:
        if isinstance(prepared, TypeGLeaveOut):
            score = self._capped_score()
            return prepared.read(
                model, lambda found: [score.of(found)], score.c, score.integrates
            )[0]
        error, sd = prepared.residuals(model)
        return xnp.where(prepared.scored, self.score(error, sd, prepared.y), 0.0)

    @override
    def expansion(
        self, model: Model, prepared: LeaveOut, order: int
    ) -> Float[Array, ""]:
        if isinstance(prepared, LinearLeaveOut):
            return chain_rule.expansion(model, prepared, self.score, order)
        if isinstance(prepared, GeneralLeaveOut):
            return self._by_replicate(model, prepared)
        return super().expansion(model, prepared, order)

    @override
    def in_numpy(
        self, model: Model, prepared: LeaveOut, theta: Array, task: str
    ) -> Local | None:
        if isinstance(prepared, TypeGLeaveOut) and can_use_numpy(
            model, prepared, theta
        ):
            return LocalTypeG.at(model, theta, prepared, self._capped_score())
        if not isinstance(prepared, LinearLeaveOut):
            return None
        if not suits_numpy(self, model, prepared, theta):
            return None
        same = task, self.name, prepared.My.shape
        if not prepared.is_from_numpy and repays_compiling(same, prepared.scored.size):
            return None
        return LocalScore(*to_host((model, theta, prepared, self.score)))

    @override
    def residuals_at(
        self, model: Model, y: np.ndarray, near: LeaveOut, sites: np.ndarray
    ) -> Residuals:
        return near.residuals_at(model, sites[:, None], np.arange(len(y))[None])

    @property
    @override
    def argument(self) -> Score:
        return self.score

    @property
    @override
    def cutoff(self) -> Array | None:
        return self.score.c

    @property
    @override
    def needs_cutoff(self) -> bool:
        return self.score.has_cutoff and self.score.c is None

    @property
    @override
    def needs_residuals(self) -> bool:
        return self.needs_cutoff or (
            self.priors is not None and self.prior_weight is None
        )

    @override
    def prior_term(self, model: Model) -> Scalar:
        weight = 1.0 if self.prior_weight is None else self.prior_weight
        return weight * super().prior_term(model)

    @override
    def with_cutoff(self, model: Model, prepared: LeaveOut) -> Self:
        error = to_host(residuals(model, prepared).error)
        xp = namespace(error, prepared)
        scored = xp.where(xp.asarray(prepared.scored), error, np.nan)
        score = self.score
        if self.needs_cutoff or self.chooses_cutoff:
            score = dataclasses.replace(score, c=xp.asarray(usual_cutoff(scored)))
        weight = (
            None
            if self.priors is None
            else to_host(score.steepness(robust.scale(scored)))
        )
        chooses = self.chooses_cutoff or self.needs_cutoff
        return dataclasses.replace(
            self, score=score, prior_weight=weight, chooses_cutoff=chooses
        )

    @override
    def is_robust(self, sd: Scalar, y: Scalar) -> Scalar:
        return to_host(self.score.is_robust(sd, y))

    @override
    def own_fault(self, model: Model, prepared: LeaveOut) -> str | None:
        error, sd = to_host(residuals(model, prepared))
        sound = np.isfinite(error * error + sd) | ~np.asarray(prepared.scored)
        if self.score.is_built_in or not sound.all():
            return None
        return (
            f"The score {self.name!r}, or one of its derivatives, is not finite for "
            "predictions that are sound. Write it so that it holds for any y − mean, "
            "of either sign or zero, and for any positive sd."
        )

    def _capped_score(self) -> Score:
        """With the cut-off that `scores.rcrps` has by default, if it needs one."""
        if not self.needs_cutoff:
            return self.score
        return dataclasses.replace(self.score, c=np.asarray(scores.CUTOFF))

    def _by_replicate(self, model: Model, prepared: GeneralLeaveOut) -> Array:
        """The sum, a replicate at a time so that its derivatives stay small."""
        Q = model.markov_field.precision()
        d = diagonal(Q)
        mean = xnp.atleast_2d(model.mean())

        @jax.checkpoint  # pyright: ignore
        def one(replicate: tuple[Array, Array, Array]) -> Array:
            y, scored, number = replicate
            error, sd = leave_one_out(times(Q, y - mean[number % len(mean)]), d)
            return xnp.where(scored, self.score(error, sd, y), 0.0).sum()

        replicates = prepared.y.T, prepared.scored.T, xnp.arange(prepared.y.shape[1])
        return in_batches(one, replicates, 16 * Q.nse).sum()


def usual_cutoff(errors: Array) -> Scalar:
    """The rCRPS's default c: four robust sds of these errors. NaN is missing."""
    return 4 * robust.scale(errors)
