"""A user's own Equinox module with a `precision()`, seen as a field."""

from collections.abc import Collection
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Host, as_floats, is_traced
from loosjax.domains import Domain
from loosjax.errors import InputError
from loosjax.fields.field import Field, MarkovField
from loosjax.parameters import Parameter, Parametric, Values
from loosjax.sparse import BCOO, Positions, is_definite, to_scipy

LONGEST_PARAMETER = 10
"""A longer vector in a user's module is data, such as a value for each node."""
_LARGEST_CHECKED = 50_000
"""Beyond this many nodes, a test of definiteness would cost more than a fit."""


class Weights(eqx.Module):
    """Marks an array of any size, in a field of your own, for `fit` to learn.

    The arrays of an `equinox.nn` module need no mark. Weights are learned by L-BFGS for
    as long as held-out data gains, and have no standard errors.
    """

    values: Array = eqx.field(converter=lambda given: as_floats(given, "Weights"))


class Adapter(Field):
    """Finds a module's parameters: its floats, short float vectors and inner fields.

    Floats are estimated as they stand, with no constraint, and are named by their
    attribute. Anything else (matrices, long vectors, integers, static fields) is data.
    """

    needs_jax: ClassVar[bool] = True
    module: Any

    @property
    @override
    def as_given(self) -> object:
        return self.module

    @property
    def module_name(self) -> str:
        """The name of the user's class, for messages."""
        return type(self.module).__name__

    def flattened(self) -> tuple[dict[str, Any], Any]:
        """The module's parts by their dotted paths, and how to put them together.

        A field, a domain or a sparse matrix counts as one part.
        """
        leaves, structure = jax.tree_util.tree_flatten_with_path(
            self.module,
            is_leaf=lambda leaf: isinstance(leaf, Parametric | Domain | BCOO),
        )
        return {_dotted(path): leaf for path, leaf in leaves}, structure

    def _ordinary(self) -> dict[str, Any]:
        """The parts that are parameters or data."""
        return self.flattened()[0]

    @override
    def parameters(self) -> dict[str, Parameter]:
        found = {}
        for name, leaf in self._ordinary().items():
            if isinstance(leaf, Parametric):
                found |= {f"{name}.{k}": p for k, p in leaf.parameters().items()}
            elif isinstance(leaf, float) or (
                eqx.is_inexact_array(leaf)
                and leaf.ndim <= 1
                and leaf.size <= LONGEST_PARAMETER
            ):
                found[name] = Parameter(as_floats(leaf, name), shape=np.shape(leaf))
        return found

    def _held_vectors(self) -> dict[str, int]:
        """The lengths of the float vectors that are too long to be parameters."""
        return {
            name: leaf.size
            for name, leaf in self._ordinary().items()
            if eqx.is_inexact_array(leaf)
            and leaf.ndim == 1
            and leaf.size > LONGEST_PARAMETER
        }

    def _describe_data(self) -> str:
        """The words with which `describe` names those vectors."""
        held = ", ".join(self._held_vectors())
        return f" ({held} held as data)" if held else ""

    def _held_advice(self, nodes: float) -> list[str]:
        """A warning for each of them that is too short to have a value per node."""
        return [
            f"{name} was not estimated: a vector of more than {LONGEST_PARAMETER} "
            f"numbers counts as data, and it has {length:,}. To estimate it, split it "
            "into shorter vectors, wrap it in loosjax.extend.Weights if the field has "
            "a precision(), or list it in the parameters() of a "
            "loosjax.extend field. If it is data, keep it as a column, of shape "
            f"({length}, 1)."
            for name, length in self._held_vectors().items()
            if length < nodes
        ]

    @override
    def with_values(self, values: Values) -> Self:
        leaves, structure = self.flattened()
        for name, leaf in leaves.items():
            if isinstance(leaf, Parametric):
                inner = (k for k in leaf.parameters() if f"{name}.{k}" in values)
                leaves[name] = leaf.with_values(
                    {k: values[f"{name}.{k}"] for k in inner}
                )
            elif name in values:
                leaves[name] = values[name]
        return self.with_attributes({"module": structure.unflatten(leaves.values())})


class Custom(Adapter, MarkovField):
    """A module with a `precision()`, seen as a Markov field."""

    _surveyed: Host
    """The positions of Q's entries and the domain. Either may be None."""
    is_learning: bool = eqx.field(static=True, default=False)
    """Whether the module's weights are learned apart from its parameters."""
    scale: Array | None = None
    """A factor on the sd, which is the parameter of a module that has only weights."""

    def learning(self, constrained: Collection[str]) -> Self:
        """The field as `fit` sees it. To constrain a weight is to want no learning."""
        weights = self.learnable()
        if not weights or any(name.split("[")[0] in weights for name in constrained):
            return self
        field = self.with_attributes({"is_learning": True})
        return (
            field
            if field.parameters()
            else field.with_attributes({"scale": np.ones(())})
        )

    def learnable(self) -> dict[str, Array]:
        """The float arrays within networks and `Weights`, by their dotted paths."""
        holders, _ = jax.tree_util.tree_flatten_with_path(
            self.module, is_leaf=_holds_weights
        )
        starts = tuple(
            f"{_dotted(path)}." for path, part in holders if _holds_weights(part)
        )
        return {
            name: leaf
            for name, leaf in self.flattened()[0].items()
            if name.startswith(starts) and eqx.is_inexact_array(leaf)
        }

    @override
    def _ordinary(self) -> dict[str, Any]:
        weights = self.learnable() if self.is_learning else {}
        return {k: part for k, part in super()._ordinary().items() if k not in weights}

    @override
    def parameters(self) -> dict[str, Parameter]:
        if self.scale is None:
            return super().parameters()
        return {"scale": Parameter(self.scale, positive=True)}

    @override
    def with_values(self, values: Values) -> Self:
        field = super().with_values(values)
        if self.scale is None:
            return field
        return field.with_attributes({"scale": values.get("scale", self.scale)})

    @property
    @override
    def size(self) -> int:
        return eqx.filter_eval_shape(Custom.precision, self).shape[0]

    @override
    def precision(self) -> BCOO:
        Q = self.module.precision()
        if not isinstance(Q, BCOO) or Q.n_sparse != 2 or Q.shape != Q.shape[::-1]:
            raise InputError(
                f"{self.module_name}.precision() must return a square BCOO matrix, "
                f"not a {type(Q).__name__} of shape {getattr(Q, 'shape', None)}. "
                "Build it as jax.experimental.sparse.BCOO((values, indices), "
                "shape=(n, n))."
            )
        return Q if self.scale is None else Q * self.scale**-2

    @override
    def describe(self) -> str:
        return f"{self.module_name} on {self.size:,} nodes{self._describe_data()}"

    @override
    def entries(self) -> Array:
        Q = self.precision()
        # A BCOO pads with indices beyond its shape, whose values must not count.
        return jax.numpy.where((Q.indices < Q.shape[0]).all(axis=1), Q.data, 0.0)

    @override
    def positions(self) -> Positions:
        if (positions := self._surveyed.value[0]) is None:
            raise InputError(
                "A factorisation is planned on the host, but where "
                f"{self.module_name}'s precision has entries is traced. Build the "
                "model outside jit; you can then pass it in."
            )
        return positions

    @override
    def advice(self, nodes: np.ndarray | None = None) -> list[str]:
        return self._held_advice(self.size) + indefinite_advice(self, self.module_name)

    @override
    def host_domain(self) -> Domain | None:
        return self._surveyed.value[1]


def _dotted(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _holds_weights(part: object) -> bool:
    return isinstance(part, Weights) or type(part).__module__.startswith("equinox.nn.")


def _survey(view: Custom) -> Host:
    """The positions of a module's entries, and a domain of its size that it holds."""
    size = view.size
    parts = list(view.flattened()[0].values())
    parts += [part.host_domain() for part in parts if isinstance(part, MarkovField)]
    domains = [p for p in parts if isinstance(p, Domain) and not is_traced(p)]
    domain = next((d for d in domains if d.size == size), None)
    return Host((_pattern(view), domain))


def _pattern(field: Custom) -> Positions | None:
    """Where the precision has entries, or None if that depends on traced values.

    A concrete precision is checked here too, so that it is built only once.
    """

    def stand_in(leaf: Array) -> Array:
        floating = is_traced(leaf) and eqx.is_inexact_array(leaf)
        return np.ones(leaf.shape) if floating else leaf

    if is_traced(concrete := jax.tree.map(stand_in, field)):
        return None
    with jax.ensure_compile_time_eval():
        Q = concrete.precision()
    if is_traced(Q):
        return None
    if not is_traced(field):
        _check(Q, field.module_name)
    indices = np.asarray(Q.indices)
    rows, columns = np.where((indices < Q.shape[0]).all(axis=1), indices.T, 0)
    return rows, columns


def as_field(field: object, is_direct: bool = False) -> MarkovField:
    """The field itself, or a view of a user's module as one."""
    if isinstance(field, MarkovField):
        if not (field.is_gaussian or is_direct):
            raise InputError(
                f"A {type(field).__name__} field must be observed at its nodes, alone "
                "and without noise: use Direct(field). Anywhere else, use Matern."
            )
        return field
    if not (isinstance(field, eqx.Module) and hasattr(field, "precision")):
        raise InputError(
            f"A {type(field).__name__} is not a field. Give Matern(domain), or an "
            "equinox.Module of your own whose precision() returns a BCOO matrix."
        )
    return Custom(field, _survey(Custom(field, Host())))


def indefinite_advice(field: MarkovField, name: str) -> list[str]:
    """A warning if a user's precision is not positive definite.

    A leave-one-out score sees only the conditionals, which exist even when no joint
    distribution has them.
    """
    if field.size > _LARGEST_CHECKED or is_definite(to_scipy(field.precision())):
        return []
    return [
        f"{name}.precision() is not positive definite at the estimates, so they "
        "describe no Gaussian field. Keep the parameters where it is, with `bounds`."
    ]


def _check(precision: BCOO, name: str) -> None:
    """Refuse a user's precision that is plainly not one, at its starting values."""
    Q = to_scipy(precision)
    if not np.isfinite(Q.data).all() or not (Q.diagonal() > 0).all():
        raise InputError(
            f"{name}.precision() has an entry that is not finite, or a diagonal "
            "that is not positive. Start from parameters that give a valid precision."
        )
    if abs(Q - Q.T).max() > 1e-9 * abs(Q).max():
        raise InputError(f"{name}.precision() is not symmetric. Store both triangles.")
