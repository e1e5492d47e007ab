"""A score's derivatives at one θ, in NumPy: of the sum, and of each term."""

import functools

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Derivatives, Float
from loosjax.models import LinearLeaveOut, Specification
from loosjax.objectives.fast import chain_rule
from loosjax.objectives.fast.local import LocalTerms
from loosjax.objectives.score import Score

_Terms = Float[np.ndarray, "sites replicates"]


class LocalScore(LocalTerms):
    """The weights are the a_k of `LinearLeaveOut`."""

    def __init__(
        self,
        model: Specification,
        theta: Array,
        data: LinearLeaveOut,
        score: Score,
    ) -> None:
        self.data = data
        self._score = score
        super().__init__(model, theta)

    @override
    def weights(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self.data.weights.at(self.model, theta))

    @override
    def partials(self) -> Derivatives:
        found = chain_rule.summed(
            self.data, self.inner.value, self.beta, self._score, 2
        )
        return Derivatives(*map(np.asarray, found))

    @override
    def slopes(self, direction: Float[Array, " size"]) -> _Terms:
        by_u, by_d = self._changes(direction)
        return self._first["u"] * by_u + self._first["d"] * by_d

    def along_mean(self, direction: Float[Array, " size"]) -> tuple[_Terms, _Terms]:
        """Each term's slope and curvature, along a direction that moves β alone."""
        by_u, _ = self._changes(direction)
        return self._in_u["u"] * by_u, self._in_u["uu"] * by_u**2

    def _changes(self, direction: Array) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of u and d."""
        a = self.inner.value
        of_a, of_beta = np.split(np.asarray(direction) @ self.jacobian, [len(a)])
        by_u = -np.tensordot(a, self.data.MX, 1) @ of_beta
        if not of_a.any():
            return by_u, np.zeros(())
        moved = self.data.combined(of_a, self.beta)
        return by_u + moved.u, np.asarray(moved.d)

    @functools.cached_property
    def _first(self) -> dict[str, np.ndarray]:
        return self._partials(["u", "d"])

    @functools.cached_property
    def _in_u(self) -> dict[str, np.ndarray]:
        return self._partials(["u", "uu"])

    def _partials(self, names: list[str]) -> dict[str, np.ndarray]:
        def of(part: LinearLeaveOut) -> dict:
            products = part.combined(self.inner.value, self.beta)
            return chain_rule.partials(self._score, products.u, products.d, part, names)

        found = chain_rule.by_slabs(self.data, of)
        return {name: np.concatenate([one[name] for one in found]) for name in names}
