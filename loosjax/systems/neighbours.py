"""Kriging from the nearest sites alone, for a covariance function. It is linear."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from loosjax.arrays import Array, in_batches
from loosjax.sparse.triangular import inverse_factor
from loosjax.systems.base import Answer, Given, System


class Neighbours(System):
    """Predictions only: there is no W, and zeros stand in for its products."""

    targets: Float[Array, "targets axes"]
    near: Int[Array, "targets count"]

    @property
    def operations(self) -> float:
        """A covariance costs about as much as a hundred products."""
        return 100.0 * self.near.size * self.near.shape[1]

    def at(self, model: Any) -> Given:
        """Nothing is shared."""
        field, points = model._field, jnp.asarray(model.locations)
        noise = model._noise_variance()

        def given(observed: Array, columns: Array) -> Answer:
            def one(pair: tuple[Array, Array]) -> tuple[Array, Array]:
                here, near = pair
                seen, around = observed[near], points[near]
                among = field._matrix(around, around) * jnp.outer(seen, seen)
                among += jnp.diag(jnp.where(seen, noise[near], 1.0))
                cross = field._matrix(here[None], around)[0] * seen
                weights = _solve(among, cross)
                mean = (weights[:, None] * columns[near]).sum(axis=0)
                return mean, field(here, here) - (weights * cross).sum()

            items = self.targets, self.near
            mean, variance = in_batches(one, items, self.near.shape[1] ** 2)
            return Answer(jnp.zeros_like(columns), mean=mean, variance=variance)

        return given


def _solve(A: Array, b: Array) -> Array:
    """A⁻¹b, whose derivatives reuse the factor and need no product of matrices."""
    R = inverse_factor(jax.lax.stop_gradient(A))

    def solve(_: Any, b: Array) -> Array:
        return (R * (R * b).sum(axis=1)[:, None]).sum(axis=0)

    return jax.lax.custom_linear_solve(
        lambda x: (A * x).sum(axis=1), b, solve, symmetric=True
    )
