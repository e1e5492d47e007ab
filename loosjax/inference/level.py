"""The level of the mean, which a score may barely see.

When the range is long, Q·1 = τ²κ⁴C·1 all but vanishes and the score barely sees a
constant in the mean. An exact optimiser then follows the ridge κ⁴β₀ = constant to an
absurd intercept. So the mean's level may move only one spread of the data from the
data's own, and where the score does not determine it, it is taken from the residuals.
The same goes for a covariate that is constant in space, such as the year.

`level` below marks the coordinates of a `Surface` that move such levels.
"""

import numpy as np

from loosjax.backend import Array, Bool, Float, Scalar, cond, namespace, robust
from loosjax.fields import TypeG
from loosjax.fields.maths.spellings import known
from loosjax.fields.type_g import cell_of
from loosjax.inference.optimise.surface import Box, Point, Spectrum, Surface
from loosjax.models import Model
from loosjax.objectives import are_many, variability

_FAINT = 0.1
"""The share of K's diagonal that κ²C has at a range of about four cells."""


def room(model: Model) -> Scalar:
    """How many spreads a level may move from the data's own.

    A Type G field's score can trade the level against the skew. So unless the range is
    short it gets no room, and the data's mean, which is far more precise, stands.
    """
    if not isinstance(field := model.term.field, TypeG):
        return 1.0
    part = known(field.kappa) ** 2 * cell_of(field) ** (2 / field.domain.dimension)
    return 1.0 * (part > _FAINT * (part + 2 * field.domain.dimension))


def carried_error(
    surface: Surface,
    point: Point,
    y: Float[Array, "replicates sites"],
    level: Bool[np.ndarray, " size"],
    free: Bool[Array, " size"],
) -> Float[np.ndarray, "size size"]:
    """The covariance of θ that comes from a level that was taken from the residuals.

    It matters only to a Type G field: other parameters barely depend on the level.
    """
    model = surface.model_at(point.x)
    if not isinstance(field := model.term.field, TypeG):
        return np.zeros((len(level), len(level)))
    # The mean of a map has the variance 1/(τ²κ⁴ × its area).
    areas = ~np.isnan(y) @ field.domain.areas
    if surface.pieces is not None:
        areas = areas * len(surface.pieces.data) / len(y)
    precision = areas * (known(field.tau) * known(field.kappa) ** 2) ** 2
    levels = model.design()[:, 0] @ surface.axes[surface.of_mean][:, level]
    levels = np.broadcast_to(levels, (len(y), level.sum()))
    covariance = np.linalg.pinv((levels.T * precision) @ levels)
    following = Spectrum.of(point, free).solve(point.curvature[level]) / point.unit
    moves = (np.eye(len(level))[level] - following) @ surface.axes.T
    return moves.T @ covariance @ moves


def is_determined(
    surface: Surface, box: Box, point: Point, level: Bool[np.ndarray, " size"]
) -> Scalar:
    """Whether the level is off the ridge, with a standard error below the spread."""
    xp = namespace(point)
    inside = box.inside(point.x)
    parameters = [entry.parameter for entry in surface.model.layout().entries]
    flat_below = np.array([bool(p.lower and p.lower.flattens_mean) for p in parameters])
    flat_above = np.array([bool(p.upper and p.upper.flattens_mean) for p in parameters])
    ended = flat_below & (point.x <= box.lower) | flat_above & (point.x >= box.upper)
    on_ridge = (ended & (box.lower < box.upper)).any() | (level & ~inside).any()

    influence = Spectrum.of(point, inside).solve(np.eye(len(level))[level]) / point.unit

    def precise() -> Array:
        directions = influence @ surface.axes.T / surface.count
        method = "replicates" if are_many(surface.replicates(), len(level)) else "local"
        variance = surface.total(variability, point.x, directions, method)
        # The local estimate can be negative; its size then shows how rough it is.
        return xp.abs(xp.diagonal(variance)).max() < 1

    # For the log score with independent terms this is the variance. Neighbours' terms
    # cancel along a level, so it errs high, and can spare another pass over the data.
    rough = xp.diagonal(influence[:, level]).max() * point.unit / 2 / surface.count
    lost = on_ridge | ~point.finite
    return cond(lost | (rough < 1), lambda: ~lost, precise)


def step_from_residuals(
    surface: Surface,
    point: Point,
    y: Float[Array, "replicates sites"],
    spread: Scalar,
    level: Bool[np.ndarray, " size"],
) -> Float[Array, " size"]:
    """The step that leaves no level in the area-weighted residuals.

    A robust score discounts their outliers.
    """
    model = surface.model_at(point.x)
    xp = namespace(model, y)
    mean = xp.atleast_2d(model.mean())
    sample = (y - mean).reshape(-1)[robust.subsample(y.size)]
    resists = surface.objective.is_robust(spread, xp.asarray(mean.mean()))
    directions = surface.axes[surface.of_mean][:, level]

    def normal_equations(model: Model, y: Array) -> Array:
        """XᵀWX for the levels' columns X, with XᵀWe as a last row."""
        errors = y - xp.atleast_2d(model.mean())
        seen = ~xp.isnan(errors)
        weight = model.term.areas()[None] * cond(
            resists, lambda: robust.weights(errors, sample), lambda: 1.0 * seen
        )
        X = model.design() @ directions
        moment = weight * xp.where(seen, errors, 0.0)
        if len(X) == 1:
            weight, moment = weight.sum(axis=0), moment.sum(axis=0)
        X = X.reshape(weight.size, -1)
        return xp.vstack([(X.T * weight.reshape(1, -1)) @ X, moment.ravel() @ X])

    if surface.pieces is None:
        total = normal_equations(model, y)
    else:
        total = surface.pieces.over_data(normal_equations, model)
    return np.eye(len(level))[:, level] @ robust.pseudo_inverse(total[:-1]) @ total[-1]
