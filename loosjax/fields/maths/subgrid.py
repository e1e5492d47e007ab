"""The variance of a Matérn field that interpolation between nodes leaves out.

With variogram γ, the error of x(s) ≈ Σ wᵢ x(sᵢ) has variance

    2 Σ wᵢ γ(s − sᵢ) − Σ Σ wᵢ wⱼ γ(sᵢ − sⱼ)

It is zero at a node. Only the variogram at distances within one cell matters.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from loosjax.backend import Array, ArrayLike, Bool, Float, Int, portable, xnp
from loosjax.domains import Domain
from loosjax.fields.maths.bessel import correlation


class Roughness(NamedTuple):
    """The Matérn field that another resembles at short distances."""

    sd: Array
    kappa: Array
    """This and `sd` are one number, or one for each node."""
    nu: Array | float
    diffusion: Sequence[Array] | None = None
    """If it is anisotropic: Hxx, Hyy and Hxy, or in three dimensions H's diagonal."""


def unresolved(
    domain: Domain, locations: ArrayLike, roughness: Callable[[], Roughness]
) -> Float[Array, " points"]:
    """That variance at each location. `roughness` is not called if all are nodes."""
    nodes, weights = domain.locate(locations)
    between = weights.max(axis=1) < 1 - 1e-12
    if not between.any():
        return np.zeros(len(nodes))
    offsets = domain.coordinates()[nodes] - domain.embed(locations)[:, None]
    return _variance(roughness(), nodes, weights, offsets, between)


@portable
def _variance(
    field: Roughness,
    nodes: Int[Array, "points corners"],
    weights: Float[Array, "points corners"],
    offsets: Float[Array, "points corners axes"],
    between: Bool[Array, " points"],
) -> Float[Array, " points"]:
    def at_points(value: Array) -> Array:
        return (value[nodes] * weights).sum(axis=1) if xnp.ndim(value) else value

    sd, kappa = at_points(field.sd), at_points(field.kappa)
    # The lags run from the point to each corner, and then between pairs of corners.
    i, j = np.triu_indices(nodes.shape[1], 1)
    lags = xnp.concatenate([offsets, offsets[:, i] - offsets[:, j]], axis=1)
    shares = xnp.hstack([weights, -weights[:, i] * weights[:, j]])
    squares = (lags**2).sum(axis=2)
    if field.diffusion is not None and nodes.shape[1] > 3 and lags.shape[2] == 3:
        squares = (lags**2 / xnp.stack(field.diffusion)).sum(axis=2)
    elif field.diffusion is not None:
        xx, yy, xy = (xnp.reshape(at_points(h), (-1, 1)) for h in field.diffusion)
        x, y = xnp.moveaxis(lags, -1, 0)[:2]
        squares = yy * x * x + xx * y * y - 2 * xy * x * y
    scaled = xnp.reshape(kappa, (-1, 1)) * xnp.sqrt(xnp.maximum(squares, 1e-300))
    total = 2 * sd**2 * (shares * (1 - correlation(scaled, field.nu))).sum(axis=1)
    return xnp.where(between, xnp.maximum(total, 0.0), 0.0)
