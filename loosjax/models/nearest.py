"""Each site predicted from its nearest neighbours, for a covariance function."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from loosjax.arrays import Array, in_batches, namespace
from loosjax.domains.near import nearest
from loosjax.models.marginal import FactoredLeaveOut
from loosjax.sparse.matrices import Pattern, canonical
from loosjax.sparse.triangular import inverse_factor
from loosjax.systems.replicates import Replicates


def leave_out_nearest(model: Any, y: Array, count: int) -> FactoredLeaveOut:
    """Prepare the data."""
    points, size = model._points(), model.size
    own = np.arange(size)
    _, near = nearest(points, points, range(1, min(count + 1, size) + 1))
    # Among repeats of a location, a site need not come first in its own list.
    order = np.argsort(near == own[:, None], axis=1, kind="stable")[:, :-1]
    near = np.take_along_axis(near, order, axis=1).astype(np.int32)
    links = sp.coo_array(
        (np.ones(near.size), (np.repeat(own, near.shape[1]), near.ravel())),
        (size, size),
    )
    neighbours = Pattern.of(canonical(links + links.T + sp.eye_array(size)))
    replicates = Replicates.of(y, model._mean(), model._design())
    filled = namespace(y).where(replicates.observed, y, 0.0).T
    products = _Products(replicates, own, near)
    return FactoredLeaveOut(
        filled, replicates.observed.T, model._coefficients(), products, neighbours
    )


class _Products(eqx.Module):
    """u for the errors, u for the covariates, and d, as in `Sets.predict`."""

    replicates: Replicates
    sites: Int[Array, " sites"]
    near: Int[Array, "sites count"]

    @property
    def operations(self) -> float:
        # A covariance costs about as much as a hundred products.
        return 100.0 * self.near.size * self.near.shape[1] * self.replicates.patterns

    def at_sites(self, sites: Array) -> "_Products":
        return _Products(self.replicates, self.sites[sites], self.near[sites])

    def __call__(self, model: Any) -> tuple[Array, Array, Array]:
        field, points = model._field, jnp.asarray(model.locations)
        noise = model._noise_variance()

        def predict(observed: Array, columns: Array) -> tuple[Array, Array]:
            def one(pair: tuple[Array, Array]) -> tuple[Array, Array]:
                site, near = pair
                seen, here = observed[near], points[site]
                among = field._matrix(points[near], points[near]) * jnp.outer(
                    seen, seen
                )
                cross = field._matrix(here[None], points[near])[0] * seen
                weights = _solve(
                    among + jnp.diag(jnp.where(seen, noise[near], 1.0)), cross
                )
                d = 1 / (field(here, here) + noise[site] - (weights * cross).sum())
                return d * (
                    columns[site] - (weights[:, None] * columns[near]).sum(0)
                ), d

            return in_batches(one, (self.sites, self.near), self.near.shape[1] ** 2)

        u, uX, d = self.replicates.apply(predict)
        return u.T, jnp.moveaxis(uX, 0, 1), d.T


def _solve(A: Array, b: Array) -> Array:
    """A⁻¹b, whose derivatives reuse the factor and need no product of matrices."""
    R = inverse_factor(jax.lax.stop_gradient(A))

    def solve(_: Any, b: Array) -> Array:
        return (R * (R * b).sum(axis=1)[:, None]).sum(axis=0)

    return jax.lax.custom_linear_solve(
        lambda x: (A * x).sum(axis=1), b, solve, symmetric=True
    )
