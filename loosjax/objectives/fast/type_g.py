"""The derivatives of a Type G field's score, in NumPy.

With the quadrature's points held, a term depends on the parameters only through the
log density ℓ at those points. In the notation of `predictive.nig`,

    ℓ(t) = Σⱼ φ(xⱼ) + ρvⱼ      xⱼ² = (Ahⱼ)² + vⱼ²      vⱼ = Bhⱼ + Σₖ cₖ (Mₖe + tMₖ1ᵢ)ⱼ

So the weights are A, ρ, B and the cₖ, and v is linear in t, in B and the cₖ, and in β.
"""

import functools
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Derivatives, Float, in_threads, to_host, using_numpy
from loosjax.fields.maths.spellings import known
from loosjax.fields.type_g import operator_of, operator_weights
from loosjax.models import Specification, TypeGLeaveOut
from loosjax.models.type_g.leave_out import Noises, type_g
from loosjax.objectives.fast.at_points import points_of, through_score
from loosjax.objectives.fast.local import LocalTerms
from loosjax.objectives.score import Score
from loosjax.predictive import Conditional, in_groups, nig, slabs

_LINEAR = slice(2, None)
"""The variables in which v is linear: all but A and ρ."""


class _Moves(NamedTuple):
    """For each value and factor: ∂v = fixed + t by_t, and A h²."""

    fixed: Float[np.ndarray, "values linear factors"]
    by_t: Float[np.ndarray, "values linear factors"]
    by_floor: Float[np.ndarray, "values 1 factors"]


class _Sums(NamedTuple):
    """What a group of values gives."""

    value: float
    gradients: Float[np.ndarray, "values variables"]
    hessian: Float[np.ndarray, "variables variables"]
    """Without the part that comes from v being a product of the cₖ and β."""
    by_v: Float[np.ndarray, "values factors"]


class LocalTypeG(LocalTerms):
    """One pass over the data gives the sum's derivatives, and each term's gradient."""

    def __init__(
        self, model: Specification, theta: Array, data: TypeGLeaveOut, score: Score
    ) -> None:
        self.data = data
        self._score = score
        super().__init__(model, theta)

    @staticmethod
    def at(
        model: Specification, theta: Array, data: TypeGLeaveOut, score: Score
    ) -> "LocalTypeG":
        """A new one, unless the last that was made for this data will do."""
        key = np.asarray(theta).tobytes(), score.name, score.c and float(score.c)
        last = data.latest
        if last.key is None or last.key[0] is not data.scored or last.key[1] != key:
            last.key = data.scored, key
            last.value = LocalTypeG(*to_host((model, theta, data, score)))
        return last.value

    @override
    def weights(self, theta: np.ndarray) -> np.ndarray:
        field = type_g(self.model.with_vector(theta))
        tails = known(field.tails)
        lean = known(field.skew) * tails**0.5
        stretch = (1 + lean**2) ** 0.5
        shape = [stretch / tails, lean / stretch, stretch * lean / tails]
        return np.append(shape, stretch**2 / tails**0.5 * operator_weights(field))

    @override
    def partials(self) -> Derivatives:
        value, gradients, hessian = self._pass
        return Derivatives(np.asarray(value), gradients.sum(axis=0), hessian)

    @override
    def slopes(
        self, direction: Float[Array, " size"]
    ) -> Float[np.ndarray, "sites replicates"]:
        found = np.zeros(self.data.scored.shape)
        found[self.data.scored] = self._pass[1] @ (
            np.asarray(direction) @ self.jacobian
        )
        return found

    @functools.cached_property
    def _pass(self) -> tuple[float, np.ndarray, np.ndarray]:
        with using_numpy():
            return self._summed(self.model.with_vector(self.theta))

    def _summed(self, model: Specification) -> tuple[float, np.ndarray, np.ndarray]:
        data = self.data
        products = data.products(model)
        noises = Noises.of(model, products)
        MX = operator_of(noises.field).apply_each(model.design())
        A, _, _, *c = self.inner.value
        by_beta = -np.tensordot(c, MX, 1)
        rows, columns = np.nonzero(data.scored)
        of_c, of_beta = slice(3, 3 + len(c)), slice(3 + len(c), None)

        def some(slab: slice) -> tuple[float, np.ndarray, np.ndarray]:
            nodes, replicates = data.sites[rows[slab]], data.columns[columns[slab]]
            near = noises.columns.rows[:, nodes].T
            copies = (replicates % MX.shape[2])[:, None]
            h = noises.field.domain.areas[near][:, None]
            fixed = np.hstack(
                [
                    h,
                    products[:, near, replicates[:, None]].swapaxes(0, 1),
                    by_beta[near, copies].mT,
                ]
            )
            by_t = np.zeros(fixed.shape)
            by_t[:, 1 : 1 + len(c)] = noises.columns.entries[:, :, nodes].transpose(
                2, 0, 1
            )
            moves = _Moves(fixed, by_t, A * h * h)

            size = 2 + fixed.shape[1]
            value, hessian = 0.0, np.zeros((size, size))
            gradients, by_v = np.empty((len(nodes), size)), np.empty(near.shape)
            groups = in_groups(
                noises.factors(nodes, replicates), self._score.c, self._score.integrates
            )
            for group, predictions in groups:
                own = _Moves(*(part[group] for part in moves))
                found = _sums(self._score, predictions, own, A)
                value += found.value
                hessian += found.hessian
                gradients[group], by_v[group] = found.gradients, found.by_v
            mixed = -np.einsum("vj,kvjp->kp", by_v, MX[:, near, copies])
            hessian[of_c, of_beta] += mixed
            hessian[of_beta, of_c] += mixed.T
            return value, gradients, hessian

        values, gradients, hessians = zip(
            *in_threads(some, slabs(len(rows)), np.inf), strict=True
        )
        return sum(values), np.vstack(gradients), np.sum(hessians, axis=0)


def _sums(score: Score, predictions: Conditional, moves: _Moves, A: float) -> _Sums:
    """The chain rule, from the score through ℓ to the weights and β."""
    t = points_of(score, predictions)
    factors = predictions.factors
    v, x, concave = map(np.asarray, factors.spread().at(t))
    power, slope, curvature = map(np.asarray, nig.algebraic(x, derivatives=True))
    logs = (concave + power).sum(axis=0)

    # P and Q are the first two derivatives of φ in x²/2.
    inverse = 1 / (x * x)
    P = (slope - x) * inverse
    Q = (curvature - 2 * slope + x) * inverse * inverse
    U = P * v + float(factors.tilt)

    # The points of an outlier's prediction are far from t = 0, where ∂v would cancel.
    centre = t[:, t.shape[1] // 2, None]
    t = t - centre
    fixed, by_t, by_floor = moves
    fixed = fixed + by_t * centre[:, :, None]
    by_value = [part.swapaxes(0, 1) for part in (P, U)]
    J = np.empty((len(t), 2 + fixed.shape[1], t.shape[1]))
    J[:, :1] = by_floor @ by_value[0]
    J[:, 1] = v.sum(axis=0)
    J[:, _LINEAR] = fixed @ by_value[1] + (by_t @ by_value[1]) * t[:, None]
    values, omega, hessian = through_score(score, predictions, logs, J)

    # The rest of the Hessian is Σ ω ∂²ℓ, which needs only a few moments in t.
    powers = np.stack([omega, omega * t, omega * t * t], axis=2)
    Qv = Q * v
    of_P, of_Q, of_Qv, of_W, of_U = (
        (part.swapaxes(0, 1) @ powers).mT for part in (P, Q, Qv, P + Qv * v, U)
    )

    def along(moments: np.ndarray, first: int = 0) -> np.ndarray:
        """Σ ω (the part with these moments) ∂v, for each value and factor."""
        return fixed * moments[:, first, None] + by_t * moments[:, first + 1, None]

    def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.tensordot(left, right, ((0, 2), (0, 2)))

    hessian[_LINEAR, _LINEAR] += outer(along(of_W), fixed) + outer(along(of_W, 1), by_t)
    hessian[0, 0] += (by_floor * (of_P[:, :1] / A + by_floor * of_Q[:, :1])).sum()
    with_floor = (along(of_Qv) * by_floor).sum(axis=(0, 2))
    with_tilt = along(powers.sum(axis=1)[:, :, None]).sum(axis=(0, 2))
    hessian[:2, _LINEAR] += [with_floor, with_tilt]
    hessian[_LINEAR, :2] = hessian[:2, _LINEAR].T
    gradients = (J @ omega[:, :, None])[:, :, 0]
    return _Sums(float(values.sum()), gradients, hessian, of_U[:, 0])
