"""The precision of a Matérn field whose spread, range and direction vary.

With spread s, range factor r and diffusion tensor H, and with wₖ = s⁻² r^(−2(α − k)),

    Q = a₀ diag(w₀C) + a₁ G[w₁H] + a₂ G[H] diag(w₂/C) G[H]

Each term is an energy that is never negative, so Q is positive definite for any
surfaces. The aₖ are those of the stationary field, so the fast path still applies.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Float, using_numpy
from loosjax.domains import Barrier, Domain, Links
from loosjax.fields.maths import polynomials
from loosjax.fields.maths.anisotropy import tensor
from loosjax.fields.maths.surfaces import Logs
from loosjax.sparse import canonical

_POND = 0.05
"""A part that a barrier encloses is small if it has under this share of the area."""
_STEP = 1e-6


class Energy:
    """The terms of Q on one domain, on the host."""

    def __init__(
        self, domain: Domain, alpha: float, directed: bool, barrier: Barrier | None
    ) -> None:
        self.links = Links(domain, directed, barrier)
        self._mass = np.asarray(domain.areas)
        self._powers = -2.0 * (alpha - np.arange(1 + np.ceil(alpha)))
        self._anchor = _anchor(self.links, self._mass)

    def matrices(self, logs: Logs, by_direction: bool) -> list[sp.csr_array]:
        """The fixed matrices of a field, in the order of `polynomials.terms`.

        `by_direction` keeps Hxx, Hyy and Hxy apart, for an anisotropy to weigh.
        """
        w = self._weights(logs)
        ones = np.ones(len(self._mass))
        tensors = np.eye(3)[:, :, None] * ones if by_direction else [self._H(logs)]
        anchors = [0.5, 0.5, 0.0] if by_direction else [1.0]
        found = [sp.csr_array(sp.diags_array(self._mass * w[0]))]
        for H, share in zip(tensors, anchors, strict=True):
            found.append(self._first_order(H, w[1], share))
        if len(w) > 2:
            G = [self.links.stiffness(H) for H in tensors]
            found += polynomials.matrices(self._mass / w[2], G, 2)[len(found) :]
        return found

    def pattern(self) -> sp.csr_array:
        """A matrix that is positive wherever Q can have an entry."""
        near = self.links.pattern.scipy(np.ones(len(self.links.pattern.columns)))
        return canonical(near @ near) if len(self._powers) > 2 else near

    def linearise(
        self, logs: Logs, a: Sequence[float]
    ) -> tuple[sp.csr_array, Callable[[sp.csr_array], Logs]]:
        """Q, and the gradient in the surfaces of a function whose gradient in Q is B.

        B must be symmetric.
        """
        w = self._weights(logs) * np.asarray(a)[:, None]
        H = self._H(logs)
        G = self.links.stiffness(H)
        Q = self._first_order(H, w[1]) + sp.diags_array(self._mass * w[0])
        if len(w) > 2:
            Q = Q + G @ (sp.diags_array(w[2] / self._mass) @ G)

        def pull_back(B: sp.csr_array) -> Logs:
            rows, columns = self.links.pattern.rows(), self.links.pattern.columns
            diagonal = B.diagonal()
            first = self.links.pull_back(B[rows, columns])
            by_w = [self._mass * diagonal, (first * H).sum(0) + self._anchor * diagonal]
            by_H = w[1] * first
            if len(w) > 2:
                BG = (B @ G)[rows, columns] / self._mass[columns]
                by_w.append(np.bincount(columns, BG * G.data, len(diagonal)))
                by_H += self.links.pull_back(2 * BG * w[2][columns])
            by_log = np.array(by_w) * w
            by_direction = (self._turning(logs) * by_H).sum(axis=1)
            return np.vstack([-2 * by_log.sum(0), self._powers @ by_log, by_direction])

        return Q, pull_back

    def _weights(self, logs: Logs) -> Float[np.ndarray, "terms nodes"]:
        return np.exp(np.outer(self._powers, logs[1]) - 2 * logs[0])

    def _first_order(
        self, H: np.ndarray, w: np.ndarray, share: float = 1
    ) -> sp.csr_array:
        G = self.links.stiffness(H * w)
        return G + sp.diags_array(share * self._anchor * w) if self.links.cut else G

    def _H(self, logs: Logs) -> Float[np.ndarray, "parts nodes"]:
        if not self.links.directed:
            return np.ones((1, logs.shape[1]))
        with using_numpy():
            return np.array(tensor(*logs[2:]))

    def _turning(self, logs: Logs) -> Float[np.ndarray, "2 parts nodes"]:
        """The derivatives of H in the direction's two parts."""
        steps = _STEP * np.eye(4)[2:, :, None]
        changes = [self._H(logs + step) - self._H(logs - step) for step in steps]
        return np.array(changes) / (2 * _STEP)


def _anchor(links: Links, mass: np.ndarray) -> Float[np.ndarray, " nodes"]:
    """What is added to G, so that a small enclosed part has about the field's variance.

    Without it, the variance of that part's level would be inverse to its area.
    """
    if not links.cut:
        return np.zeros(len(mass))
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = links.pattern.scipy(np.ones(len(links.pattern.columns)))
    part = connected_components(graph, directed=False)[1]
    area = np.bincount(part, mass)[part]
    return np.where(area < _POND * mass.sum(), 2 * np.pi * mass / area, 0.0)
