"""Weighted sums of predictions, and their sds."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Float
from loosjax.data.formulas.inverse import Inverse
from loosjax.models import variances_of_sums
from loosjax.results.prediction import between_nodes
from loosjax.results.prediction.calibration import Calibration
from loosjax.results.prediction.chunks import Kriging
from loosjax.results.prediction.predict import (
    Prediction,
    Query,
    krige_targets,
    predict_at,
)
from loosjax.results.prediction.site_means import has_own_means
from loosjax.results.view import View

_DRAWS = 400


class Sums(NamedTuple):
    """For one replicate: the targets' predictions, and their weights in each mean."""

    mean: Float[np.ndarray, " targets"]
    sd: Float[np.ndarray, " targets"]
    weights: sp.csr_array
    area: Float[np.ndarray, " polygons"]


def sums_of(
    found: Prediction, areas: sp.csr_array, replicates: tuple[int, ...]
) -> list[Sums]:
    """Replicates with predictions at the same targets share one object of weights."""
    means, sds = np.atleast_2d(found.mean, found.sd)
    of_value = np.broadcast_to(found.replicates, means.shape)
    shared: dict[bytes, tuple[sp.csr_array, np.ndarray]] = {}
    sums = []
    for replicate in replicates:
        row = (of_value == replicate).any(axis=1).argmax()
        used = (of_value[row] == replicate) & np.isfinite(means[row])
        if (key := used.tobytes()) not in shared:
            area = areas @ used
            weights = sp.csr_array(
                areas * used[None] / np.where(area > 0, area, 1)[:, None]
            )
            weights.eliminate_zeros()
            shared[key] = weights, area
        mean, sd = (np.where(used, part[row], 0.0) for part in (means, sds))
        sums.append(Sums(mean, sd, *shared[key]))
    return sums


@dataclasses.dataclass
class Spread:
    """Gives the sds of sums of the field's predictions, as they were calibrated."""

    calibration: Calibration
    query: Query
    field: Prediction
    replicates: tuple[int, ...]
    beta_covariance: bool | np.ndarray
    notes: tuple[str, ...] = ()

    def __call__(self, weights: list[sp.csr_array]) -> np.ndarray:
        """For each replicate, and each row of its weights on the targets."""
        factors = self.field.by_replicate(self.field.factor)
        scaled = [
            rows if (factor == 1).all() else sp.csr_array(rows * factor[None])
            for rows, factor in zip(weights, factors, strict=True)
        ]
        found = self._exact(scaled)
        if found is None:
            found = self._by_draws(weights)
        if not isinstance(self.beta_covariance, bool):
            levers = [
                w @ lever for w, lever in zip(weights, self._levers(), strict=True)
            ]
            found += np.einsum("rak,kl,ral->ra", levers, self.beta_covariance, levers)
        return np.sqrt(found)

    def of_expected_values(
        self, inverse: Inverse, sums: list[Sums]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each area's mean of the inverse link, and its sd.

        The mean is over the predictor's uncertainty, which corrects the bias of putting
        its estimate into the link. A few draws dominate an sd, so it is found from
        their logarithms.
        """
        means, sds = [], []
        for one, errors in zip(sums, self._errors, strict=True):
            means.append(one.weights @ inverse.moments(one.mean, one.sd, 1)[0])
            drawn = one.weights @ inverse(one.mean + errors).T
            sds.append(
                means[-1] * np.sqrt(np.expm1(np.log(drawn + 1e-300).var(axis=1)))
            )
        return np.array(means), np.array(sds)

    def _exact(self, weights: list[sp.csr_array]) -> np.ndarray | None:
        view = self.calibration.view
        replicates = np.array(self.replicates)
        used = np.unique(np.concatenate([rows.indices for rows in weights]))
        if not len(used):
            return np.zeros((len(weights), len(weights[0].indptr) - 1))
        narrowed = {id(rows): rows for rows in weights}
        narrowed = {key: rows[:, used] for key, rows in narrowed.items()}
        points = self.field.targets.points[used]
        is_plain = view.model.is_gaussian and view.model.term.inputs() is None
        if not (is_plain and has_own_means(view, points)):
            return None
        errors = between_nodes.unresolved_errors(view, points)
        lost = {
            key: (rows @ errors).power(2).sum(axis=1) for key, rows in narrowed.items()
        }
        between = np.array([lost[id(rows)] for rows in weights])
        weights = [narrowed[id(rows)] for rows in weights]
        if view.times is None:
            y = np.where(replicates[:, None] < 0, np.nan, view.y[replicates])
            locations = view.place(points)
        else:
            y = np.asarray(view.problem.y)
            each = np.tile(points, (len(replicates), 1))
            locations = view.locations(replicates.repeat(len(used)), each)
            weights = [sp.csr_array(sp.block_diag(weights))]
        found = variances_of_sums(view.model, y, locations, weights)
        return None if found is None else np.reshape(found, between.shape) + between

    def _by_draws(self, weights: list[sp.csr_array]) -> np.ndarray:
        self.notes = (
            f"The sds are from {_DRAWS} conditional draws, and so are good to about "
            f"{(2 * _DRAWS) ** -0.5:.0%}.",
        )
        pairs = zip(weights, self._errors, strict=True)
        return np.array([((rows @ own.T) ** 2).mean(axis=1) for rows, own in pairs])

    @functools.cached_property
    def _errors(self) -> Float[np.ndarray, "replicates draws targets"]:
        query = self.query._replace(noise=False, draws=_DRAWS, beta_uncertainty=False)
        field = self.field
        draws = predict_at(self.calibration, query, field.targets, field.chosen, False)
        errors = np.nan_to_num(draws.draws - draws.mean[None])
        return np.swapaxes([field.by_replicate(error) for error in errors], 0, 1)

    def _levers(self) -> Float[np.ndarray, "replicates targets coefficients"]:
        """How each prediction moves with each coefficient, which it does linearly."""
        view = self.calibration.view
        beta = np.asarray(view.model.coefficients())
        steps = np.sqrt(np.diagonal(np.asarray(self.beta_covariance)))
        found = []
        for move in np.diag(np.where(steps > 0, steps, 1.0)):
            moved = dataclasses.replace(
                view.problem, model=view.model.with_beta(beta + move)
            )
            kriging = Kriging(View(moved), noise=False)
            mean = krige_targets(kriging, self.field.targets, self.field.chosen)[0][0]
            found.append(
                self.field.by_replicate(
                    np.nan_to_num(mean - self.field.mean) / move.sum()
                )
            )
        return np.stack(found, axis=-1)
