"""The Laplace approximation: ℓ(m̂) − ½ f̂ᵀΣ⁻¹f̂ − ½ log|I + ΣW|, at the mode f̂."""

import dataclasses
from typing import ClassVar

import equinox as eqx
from typing_extensions import override

from loosjax.backend import (
    Array,
    Float,
    Int,
    Scalar,
    Scratch,
    each,
    in_numpy,
    namespace,
    stop_gradient,
    xnp,
)
from loosjax.models.density import Joint
from loosjax.models.laplace.mode import Step, at_mode, find_mode, newton_step
from loosjax.models.laplace.parts import Data, means_of, parts_of, seen_sites, values_of
from loosjax.models.prepared import Free, Prepared
from loosjax.models.specification import Specification
from loosjax.solvers import Weighing

_STEPS = 8
"""About how many factorisations one value of the parameters takes."""


class Laplace(Joint):
    """Data whose family is not Gaussian. All parts of a model share one plan."""

    is_rough_linear: ClassVar[bool] = False
    y: Float[Array, "replicates all_sites"]
    sites: Int[Array, " sites"]
    weighing: Weighing
    free: tuple[bool, ...] | None = eqx.field(static=True, default=None)
    is_rough: bool = eqx.field(static=True, default=False)
    """These two say which second derivatives NumPy is to find, and how well."""
    latest: Scratch = eqx.field(default_factory=Scratch)
    """What NumPy keeps from one value of the parameters for the next."""

    @staticmethod
    def of(model: Specification, y: Float[Array, "replicates sites"]) -> "Laplace":
        """Plan the factorisations."""
        sites = seen_sites(y)
        scored = ~namespace(y).isnan(y).T
        return Laplace(scored, None, y, sites, Weighing.of(model.term, sites, None))

    @property
    @override
    def operations(self) -> float:
        return 1.0 + _STEPS * len(self.y) * self.weighing.operations

    @override
    def near(
        self,
        model: Specification,
        free: Free,
        rough: bool = False,
        last: Prepared | None = None,
    ) -> "Laplace":
        return dataclasses.replace(self, free=tuple(free.tolist()), is_rough=rough)

    @override
    def logarithms(self, model: Specification) -> Float[Array, " replicates"]:
        pairs = zip(parts_of(model).values(), values_of(model, self.y), strict=True)
        found = [self._of_part(part, y) for part, y in pairs]
        return sum(found[1:], found[0])

    def _of_part(self, part: Specification, y: Array) -> Float[Array, " replicates"]:
        root = self.weighing.root
        prior = 0.0 if root is None else root.log_determinant(part.term.field)
        weigh = self.weighing.at(part.term)

        def one(replicate: tuple[Array, Array]) -> Scalar:
            data = Data.of(part, *replicate, self.sites)
            if in_numpy():
                return value_at(at_mode(weigh, data), data)
            # One step from the mode makes the gradient exact, and two the Hessian.
            held, fixed = stop_gradient((part.term, data))
            f = find_mode(self.weighing.at(held), fixed)[0].f
            step = newton_step(weigh, data, newton_step(weigh, data, f).mode.f)
            weighed = weigh(data.information(step.mode.f).w, False)
            return value_at(step._replace(weighed=weighed), data)

        found = each(one, (xnp.asarray(y), means_of(part, len(y))))
        return xnp.asarray(found) + prior / 2


def value_at(step: Step, data: Data) -> Scalar:
    """The approximation, without the log-determinant of a Markov field's precision."""
    f, a = step.mode
    return data.log_density(f) - (a @ f + step.weighed.log_determinant()) / 2
