"""The exact log density of a Type G field, log|τK| + Σ log f(eⱼ)."""

from typing_extensions import override

from loosjax.backend import Array, Float, is_traced, namespace, xnp
from loosjax.errors import NoLikelihood
from loosjax.fields import Root
from loosjax.fields.maths.spellings import known
from loosjax.fields.type_g import operator_of, operator_weights
from loosjax.models.density import Joint
from loosjax.models.specification import Specification
from loosjax.models.type_g.leave_out import type_g
from loosjax.predictive import nig


class TypeGDensity(Joint):
    """Data whose replicates are each complete, or wholly missing."""

    y: Float[Array, "nodes replicates"]
    root: Root

    @staticmethod
    def of(model: Specification, y: Float[Array, "replicates nodes"]) -> "TypeGDensity":
        """Traced data with a gap has a density of NaN."""
        xp = namespace(y)
        observed = ~xp.isnan(y).T
        is_used = observed.any(axis=0, keepdims=True)
        if not is_traced(y) and (is_used & ~observed).any():
            raise NoLikelihood(
                "A Type G field with gaps has no likelihood in closed form. Use a "
                "leave-one-out score, such as the default."
            )
        filled = xp.where(is_used, y.T, 0.0)
        return TypeGDensity(observed, None, filled, type_g(model).root())

    @override
    def logarithms(self, model: Specification) -> Float[Array, " replicates"]:
        field = type_g(model)
        errors = self.y - model.mean().reshape(-1, model.size).T
        e = xnp.tensordot(operator_weights(field), operator_of(field).apply(errors), 1)
        h = xnp.asarray(field.domain.areas)
        logs = nig.log_density(e, h[:, None], known(field.tails), known(field.skew))
        # Q = (τK) C⁻¹ (τK).
        determinant = (self.root.log_determinant(field) + xnp.log(h).sum()) / 2
        return xnp.where(self.scored.any(axis=0), logs.sum(axis=0) + determinant, 0.0)
