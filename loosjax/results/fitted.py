"""A finished fit, as the package itself sees it. `Result` wraps one for the user."""

import abc
import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from loosjax.backend import Scalar
from loosjax.building.problem import Problem
from loosjax.data.remarks import option
from loosjax.errors import Advice, InputError
from loosjax.inference import (
    Check,
    LeaveOneOut,
    Stream,
    Uncertainty,
    check_model,
    first_replicates,
)
from loosjax.objectives import NAMES, ScoreArgument, objective_of
from loosjax.results import distances

if TYPE_CHECKING:  # a fit of arrays needs neither pandas nor xarray
    from loosjax.results.prediction.areas import Areas
    from loosjax.results.prediction.calibration import Calibration
    from loosjax.results.prediction.predict import Prediction, Query


@dataclasses.dataclass(frozen=True)
class Outcome:
    """How the optimiser ended, in plain values. `Result` describes most of them."""

    params: dict[str, Any]
    objective: float
    converged: bool
    steps: int
    scored: int
    score: str
    c: float | None
    fixed: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclasses.dataclass(eq=False)
class Fit(abc.ABC):
    """A problem at its estimates. What is costly is worked out when first wanted.

    A `SolvedFit` works that out from the solution, and a `SavedFit` has read it.
    """

    problem: Problem
    outcome: Outcome
    advice: Advice
    """What a saved fit says about its residuals, beyond the outcome's warnings."""

    @abc.abstractmethod
    def uncertainty(self, method: str) -> Uncertainty:
        """Standard errors by one of the methods of `godambe`."""

    @abc.abstractmethod
    def leave_one_out(self) -> LeaveOneOut:
        """The mean leave-one-out scores."""

    @abc.abstractmethod
    def score(self) -> ScoreArgument:
        """The fit's `score` argument."""

    @functools.cached_property
    def check(self) -> Check:
        """The check of long distances. One that needs draws is made only now."""
        if self.problem.check is not None:
            return self.problem.check
        return check_model(*first_replicates(self.problem.model, self.problem.y))

    @functools.cached_property
    def calibration(self) -> "Calibration":
        """The trials that size the intervals, which all predictions share."""
        from loosjax.results.prediction.calibration import Calibration

        return Calibration(self.problem)

    def notes(self) -> tuple[str, ...]:
        """How the input was read, and what needs nothing of the user."""
        return (*self.problem.notes, *self.advice.notes)

    def warnings(self, method: str) -> list[str]:
        """The warnings of the fit, its standard errors and its long distances."""
        found = [*self.outcome.warnings, *self.advice.warnings]
        found += self.uncertainty(method).warnings
        if self.problem.check is None:  # or else the outcome has them
            found += distances.warnings(self.check, can_widen=False)
        return found

    def observed(self) -> int:
        """How many values are not missing."""
        y = self.problem.y
        if isinstance(y, Stream) and y.observed:  # it need not be read again
            return y.observed
        return int(np.count_nonzero(~np.isnan(y)))

    def log_likelihood(self) -> float | None:
        """The total, if that is what was maximised."""
        if self.outcome.score not in NAMES:  # a user's own
            return None
        total = self.outcome.objective * self.outcome.scored
        return objective_of(self.outcome.score).log_likelihood(total)

    def predict(self, query: "Query") -> "Prediction":
        """Predictions, which hold their warnings and raise none."""
        from loosjax.results.prediction.predict import predict

        covariance, said = self._beta_covariance(query)
        found = predict(self.calibration, query, covariance)
        return dataclasses.replace(found, warnings=(*said, *found.warnings))

    def predict_areas(self, polygons: object, query: "Query") -> "Areas":
        """Means and totals, which hold their warnings and raise none."""
        from loosjax.results.prediction.areas import predict_areas

        covariance, _ = self._beta_covariance(query)
        return predict_areas(
            self.calibration, polygons, query, covariance, self.outcome.fixed
        )

    def _beta_covariance(self, query: "Query") -> tuple[bool | np.ndarray, list[str]]:
        """The `beta_uncertainty` of `model.predict`, and any warning about it."""
        is_included = not self.problem.model.family.is_gaussian
        if is_included or not (query.beta_uncertainty and self.problem.names):
            return False, []
        if self.problem.means is not None:
            raise InputError(
                "In a fit of anomalies the sites' means take the coefficients' place, "
                "and their uncertainty is always included. Leave out "
                f"{option('beta_uncertainty', True)}."
            )
        found = self.uncertainty("auto")
        own = [k for k, row in enumerate(found.rows) if row.entry.is_coefficient]
        covariance = np.asarray(found.covariance)[np.ix_(own, own)]
        have_errors = all(found.rows[k].note in ("", "fixed") for k in own)
        cause = "Not every coefficient has a standard error"
        if have_errors and np.isfinite(covariance).all():
            if _keeps_its_digits(covariance):
                return covariance, []
            cause = "The covariates are nearly collinear"
        return True, [
            f"{cause}, so the coefficients' uncertainty is that of generalised least "
            "squares (universal kriging)."
        ]


def _keeps_its_digits(covariance: np.ndarray) -> bool:
    """Whether xᵀΣx can be formed: its terms cancel if Σ is all but singular."""
    varies = np.diagonal(covariance) > 0
    sd = np.diagonal(covariance)[varies] ** 0.5
    correlation = covariance[np.ix_(varies, varies)] / np.outer(sd, sd)
    return not varies.any() or np.linalg.cond(correlation) < 1e14


def plain(value: Scalar) -> float | np.ndarray:
    """A number as a float, and a vector as a new NumPy array."""
    return np.array(value) if np.ndim(value) else float(value)
