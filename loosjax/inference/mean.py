"""The regression mean: its checks, its start, and axes that suit an optimiser."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import scipy.linalg

from loosjax.backend import Array, Bool, Float, namespace, robust
from loosjax.errors import InputError
from loosjax.fields import Mixed
from loosjax.models import Model
from loosjax.models.laplace.parts import parts_of, response_of, values_of
from loosjax.models.laplace.start import linked, regress
from loosjax.parameters import Layout


class Levels(NamedTuple):
    """The combinations of the covariates that are constant in space.

    That is the intercept, and whatever varies only between replicates or times.
    """

    directions: Float[Array, "coefficients levels"]
    pivots: tuple[int, ...]
    """The coefficients whose coordinates become these levels."""

    @property
    def mask(self) -> Bool[np.ndarray, " coefficients"]:
        """The pivots, among the coefficients."""
        return np.isin(np.arange(len(self.directions)), self.pivots)

    def within(self, layout: Layout) -> Bool[np.ndarray, " size"]:
        """The pivots, among all of a model's parameters."""
        return layout.mean_axes @ self.mask > 0


class MeanStart(NamedTuple):
    """A robust regression, and axes for β on which a unit is the data's spread."""

    beta: Float[Array, " coefficients"]
    spread: Float[Array, ""]
    axes: Float[Array, "coefficients coefficients"]
    """The pivots' axes alone move the area-weighted levels."""
    size: Float[Array, ""]
    """How large the terms of the mean are."""


def find_levels(
    model: Model, is_open: Bool[np.ndarray, " coefficients"]
) -> Levels | None:
    """The levels that are the fit's to choose, if there are any."""
    X = np.asarray(model.design())
    free = np.flatnonzero(is_open)
    if not len(free):
        return None
    X = X.reshape(len(X) * model.term.map_count(), -1, X.shape[2])[..., free]
    norms = np.maximum(np.sqrt((X**2).mean(axis=(0, 1))), np.finfo(float).tiny)
    means = X[:, 0] / norms
    # A level is a combination of which nothing is left once each map's first site is
    # taken off.
    left = (X / norms - means[:, None]).reshape(-1, len(free))
    field = model.term.field
    if (
        isinstance(field, Mixed)
        and len(X) == 1
        and (inputs := field.slope_inputs()).size
    ):
        # A slope's field absorbs a multiple of its input, as any field does a constant.
        inputs = inputs - inputs[0]
        left = left - inputs @ np.linalg.lstsq(inputs, left)[0]
        means = X[0] / norms
    varying = np.linalg.qr(left, mode="r")
    _, values, vectors = np.linalg.svd(varying)
    null = vectors[np.sum(values > 1e-9 * X[..., 0].size ** 0.5) :].T
    null[np.abs(null).max(axis=1, initial=0) < 1e-9] = 0
    # Collinear covariates give a level that is zero everywhere, and are refused later.
    _, sizes, turn = np.linalg.svd(
        means @ null / len(means) ** 0.5, full_matrices=False
    )
    if not len(sizes) or len(sizes) < null.shape[1] or sizes.min() < 1e-9:
        return None
    directions = np.zeros((len(is_open), len(sizes)))
    directions[free] = null @ turn.T / sizes / norms[:, None]
    pivots = free[scipy.linalg.qr(null.T, mode="r", pivoting=True)[-1][: len(sizes)]]
    return Levels(directions, tuple(sorted(pivots.tolist())))


def start_mean(
    model: Model,
    y: Array,
    fixed: Bool[np.ndarray, " coefficients"],
    levels: Levels | None,
) -> MeanStart:
    """Regress y on the covariates whose coefficients are not fixed."""
    xp = namespace(model, y)
    if model.offset is not None:
        y = y - model.offset.reshape(-1, model.size)
    X = model.design()
    observed = ~namespace(y).isnan(y)
    counts = observed.sum(axis=0, dtype=np.int32)[None] if len(X) == 1 else observed
    weight = (model.term.areas()[None] * counts).ravel()
    weight = weight / weight.sum()
    X = X.reshape(len(weight), X.shape[2])
    axes = np.eye(X.shape[1])
    if levels is not None:
        # The pivots' axes become the levels, and the others are cleared of them.
        own = X @ levels.directions
        weighted = own.T * weight[None]
        shift = robust.pseudo_inverse(weighted @ own) @ (weighted @ X)
        of_levels = levels.directions @ axes[levels.mask]
        axes = xp.where(levels.mask[None], of_levels, axes - levels.directions @ shift)
    columns = X @ axes
    norms = xp.sqrt(weight @ columns**2)
    norms = xp.where(norms > 0, norms, 1.0)[None]

    held = xp.where(fixed, model.beta, 0.0) if fixed.any() else np.zeros(len(fixed))
    chosen = robust.subsample(y.size)
    rows = chosen % len(X)
    steps, spread = robust.regression(
        (columns[rows] / norms)[:, ~fixed],
        y.reshape(-1)[chosen] - X[rows] @ held,
        xp.asarray(model.term.areas())[chosen % model.size],
    )
    beta = held + (axes / norms)[:, ~fixed] @ steps
    return MeanStart(
        beta, spread, axes * (spread / norms), xp.abs(weight @ X) @ xp.abs(beta)
    )


def start_on_link(
    model: Model, y: Array, fixed: Bool[np.ndarray, " coefficients"]
) -> MeanStart:
    """The same for a family that is not Gaussian, or for the first of its two parts."""
    part, values = cast(Model, parts_of(model)[""]), values_of(model, y)[0]
    found = start_mean(part, linked(part, values), fixed, None)
    if response_of(part).link == "identity":
        return found
    return found._replace(
        beta=regress(part, values, fixed).beta,
        spread=namespace(found).ones(()),
        axes=found.axes / found.spread,
    )


def check_data(X: Array, y: Array, names: Sequence[str], aligned: bool) -> None:
    """Refuse data from which the coefficients `names` of X cannot be estimated.

    Unless X is `aligned` with y, all its rows count as observed.
    """
    lowest = np.fmin.reduce(y, axis=0)
    observed = ~np.isnan(lowest)
    if not observed.any():
        raise InputError(
            "Nothing is left to score: every value of the response is missing. Check "
            "the variable and the region."
        )
    if (low := np.nanmin(lowest)) == np.nanmax(y):
        raise InputError(
            f"The response is constant (every value is {low:g}), so there is no "
            "variation to model. Check the variable and the region."
        )
    if not len(names):
        return
    X = (
        X[observed if X.ndim == 2 else ~np.isnan(y)]
        if aligned
        else X.reshape(-1, len(names))
    )
    norms = np.linalg.norm(X, axis=0)
    if not norms.all():
        raise InputError(
            f"Covariate {names[norms.argmin()]} is zero wherever the response is "
            "observed, so its coefficient cannot be estimated. Remove it."
        )
    _, values, vectors = np.linalg.svd(np.linalg.qr(X / norms, mode="r"))
    null = vectors[np.sum(values > 1e-9 * values[0]) :]
    if len(null):
        involved = np.abs(null).max(axis=0) > 1e-5
        listed = ", ".join(name for name, k in zip(names, involved, strict=True) if k)
        raise InputError(
            f"These covariates are collinear where the response is observed: {listed}. "
            f"Their coefficients cannot be told apart. Remove {len(null)} of them. "
            "If they are powers of large numbers, such as UTM coordinates, subtract a "
            "typical value first."
        )
