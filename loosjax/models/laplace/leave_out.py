"""Leave-one-out from the Laplace approximation, without finding the mode again.

With v the variance of a site's linear predictor, its variance without that site's value
is 1/(1/v − w), and its mode moves by −g times that. As in a prediction, the mean is
that mode plus the skew that the other values give.
"""

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Float, Scalar, is_traced, to_host, using_numpy
from loosjax.errors import InputError
from loosjax.families import Observed, OnePart, TwoParts, Values
from loosjax.models.laplace.mode import adjoint, at_mode
from loosjax.models.laplace.parts import (
    each_replicate,
    parts_of,
    response_of,
    seen_sites,
    values_of,
    weights_of,
)
from loosjax.models.leave_out.predictions import Reading, Residuals, Shaped
from loosjax.models.specification import Specification
from loosjax.solvers import Weighing

_AT_ONCE = 2000

Moments = tuple[np.ndarray, np.ndarray]
"""The means and the variances of a part's linear predictor."""


class LaplaceLeaveOut(Shaped):
    """It is for checking and comparing fits, on the host, and is never maximised."""

    @override
    def residuals(self, model: Specification) -> Residuals:
        with using_numpy():
            return super().residuals(model)

    @staticmethod
    def of(y: Float[Array, "replicates sites"]) -> "LaplaceLeaveOut":
        """For all that is observed."""
        require_host(y)
        return LaplaceLeaveOut(~np.isnan(y).T, None, np.asarray(y).T)

    @override
    def read(
        self,
        model: Specification,
        reading: Reading,
        cap: Scalar | None = None,
        integrates: bool = True,
    ) -> Float[Array, "readings sites replicates"]:
        require_host(model)
        model, y, scored = (
            to_host(model),
            np.asarray(self.y).T,
            np.asarray(self.scored).T,
        )
        with using_numpy():
            moments = [
                (mean[scored], variance[scored])
                for mean, variance in left_out(model, y)
            ]
        weights = np.broadcast_to(weights_of(model), y.shape)[scored]
        found = read_observed(model, Values(y[scored], weights), moments, reading)
        result = np.zeros((len(found), *y.shape))
        result[:, scored] = found
        return result.mT


def left_out(model: Specification, y: np.ndarray) -> list[Moments]:
    """For each part and each value, given all the others."""
    sites = seen_sites(y)
    weighing = Weighing.of(model.term, sites, None)
    found = []
    for part, own in zip(parts_of(model).values(), values_of(model, y), strict=True):
        weigh = weighing.at(part.term)
        mean, variance = np.zeros(y.shape), np.zeros(y.shape)
        for r, data in enumerate(each_replicate(part, own, sites)):
            step = at_mode(weigh, data)
            g, w, _ = data.information(step.mode.f)
            v = np.maximum(step.weighed.variances(), 0.0)
            slope, solved = adjoint(step, data)
            by_others = step.weighed.at_sites(solved)[:, 0] - v * slope
            growth = 1 / np.maximum(1 - w * v, 1e-14)
            variance[r, sites] = v * growth
            mean[r, sites] = data.mean + step.mode.f + (by_others - g * v) * growth
        found.append((mean, variance))
    return found


def observed(model: Specification, values: Values, moments: list[Moments]) -> Observed:
    """The predictions of these values, whose linear predictors have these moments."""
    *presence, family = map(response_of, parts_of(model).values())
    *is_present, y = values_of(model, values.y)
    amount = OnePart(
        family, Values(np.nan_to_num(y, nan=1.0), values.weight), *moments[-1]
    )
    if not presence:
        return amount
    once = Values(is_present[0], np.ones(len(y)))
    return TwoParts(OnePart(presence[0], once, *moments[0]), amount)


def read_observed(
    model: Specification, values: Values, moments: list[Moments], reading: Reading
) -> Float[np.ndarray, "readings values"]:
    """Numbers about each of those predictions, found a few thousand at a time."""
    found = []
    with using_numpy():
        for first in range(0, max(len(values.y), 1), _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            own = [(mean[some], variance[some]) for mean, variance in moments]
            predictions = observed(
                model, Values(values.y[some], values.weight[some]), own
            )
            found.append(np.stack(reading(predictions)))
    return np.hstack(found)


def require_host(*trees: object) -> None:
    """Refuse what is traced."""
    if is_traced(trees):
        raise InputError(
            "With a family that is not Gaussian, only the likelihood can be traced. "
            "Predict and sample outside jit, grad and vmap."
        )
