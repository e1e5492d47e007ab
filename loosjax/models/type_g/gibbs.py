"""Draws of a Type G field in its gaps, by Gibbs sampling.

Given the variances V the field is Gaussian and Markov, so all gaps are drawn at once by
one sparse factorisation. Given the field, the Vⱼ are independent. Replicates and chains
are independent too, and lie along the diagonal of one matrix.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Float, Int, using_numpy
from loosjax.fields import TypeG
from loosjax.fields.maths.spellings import known
from loosjax.fields.type_g import operator_of, operator_weights
from loosjax.predictive.nig import inverse_gaussian
from loosjax.sparse import Projector, plan

_INNER = 3
"""How often V is updated between two draws of the field."""


class Sweep(NamedTuple):
    """What the gaps add to the targets, in each chain."""

    draw: Float[np.ndarray, "chains targets"]
    mean: Float[np.ndarray, "chains targets"]
    variance: Float[np.ndarray, "chains targets"]
    """These two are given V."""


class Gibbs:
    """Chains for the gaps in some replicates, and for some weighted sums of them."""

    def __init__(
        self,
        field: TypeG,
        errors: Float[np.ndarray, "replicates nodes"],
        targets: Projector,
        chains: int,
    ) -> None:
        """`errors` are the data less its mean. `targets` weigh the gaps, in order."""
        self._chains = chains
        self._tails = float(known(field.tails))
        self._skew = float(known(field.skew))
        operator = operator_of(field)
        with using_numpy():
            K = operator.pattern.scipy(operator.combine(operator_weights(field)))
        K = K * (1 + self._skew**2 * self._tails) ** 0.5
        replicate, node = np.nonzero(np.isnan(errors))

        # The noises that a gap enters, each of which is known but for the gaps.
        entered = sp.coo_array(K[node])
        keys = replicate[entered.row] * field.size + entered.col
        noises, row = np.unique(keys, return_inverse=True)
        one = sp.csr_array((entered.data, (row, entered.row)), (len(noises), len(node)))
        self._B = sp.csr_array(sp.kron(sp.eye_array(chains), one))
        self._known = np.tile((K @ np.nan_to_num(errors).T).T.ravel()[noises], chains)
        self._h = np.tile(field.domain.areas[noises % field.size], chains)

        self._rows = _repeated(Projector.of_scipy(one), chains, len(node))
        self._targets = _repeated(targets, chains, len(node))
        copy = (np.arange(chains)[:, None] * len(errors) + replicate).ravel()
        self._factoriser, (self._wanted,) = plan(
            chains * len(node),
            [self._rows.pairs()],
            _side_by_side(np.tile(field.domain.coordinates()[node], (chains, 1)), copy),
            [self._targets.pairs()],
        )

    def sweeps(
        self, generator: np.random.Generator, burn: int, thinning: int
    ) -> Iterator[Sweep]:
        """Without end: one of every few, after the first are thrown away."""
        h, B, weights = self._h, self._B, self._rows.weights
        products = weights[:, :, None] * weights[:, None]
        V = h
        wait = burn
        while True:
            with using_numpy():
                factor = self._factoriser.factorise(products / V[:, None, None])
                pull = B.T @ ((self._skew * (V - h) - self._known) / V)
                half = factor.forward(pull[:, None])
                noisy = half + generator.standard_normal(half.shape)
                both = factor.backward(np.hstack([noisy, half]))
                V = self._variances(generator, V, self._known + B @ both[:, 0])
                if wait := wait - 1:
                    continue
                draw, mean = self._targets.times(both).T
                inverse = factor.selected_inverse()[self._wanted]
                found = draw, mean, self._targets.quadratic(inverse)
            wait = thinning
            yield Sweep(*(np.reshape(part, (self._chains, -1)) for part in found))

    def _variances(
        self, generator: np.random.Generator, V: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Given the noise, V has the density V⁻² exp(−(ψV + χ/V)/2).

        V^(−1/2) is a gamma mixture of exp(−λV), and given λ, V is inverse Gaussian.
        """
        chi = self._h**2 / self._tails + (noise + self._skew * self._h) ** 2
        for _ in range(_INNER):
            first, second = generator.standard_normal((2, len(V)))
            psi = 1 / self._tails + self._skew**2 + first**2 / V
            ratio = inverse_gaussian(
                second, generator.random(len(V)), (chi * psi) ** 0.5
            )
            V = (chi / psi) ** 0.5 * ratio
        return V


def _repeated(rows: Projector, copies: int, width: int) -> Projector:
    """Copies of a matrix with so many columns, along a diagonal."""
    offsets = np.repeat(np.arange(copies) * width, len(rows.nodes))[:, None]
    nodes, weights = (np.tile(part, (copies, 1)) for part in rows)
    return Projector(nodes + offsets, weights)


def _side_by_side(
    points: Float[np.ndarray, "points axes"], copy: Int[np.ndarray, " points"]
) -> Float[np.ndarray, "points axes"]:
    """With each copy moved clear of the others, so that orderings part them first."""
    width = 2 * np.ptp(points, axis=0).max() or 1.0
    return points + np.outer(copy * width, np.eye(points.shape[1])[0])
