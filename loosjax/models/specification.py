"""The parts of a model, and its parameters."""

from collections.abc import Collection
from typing import Self

import equinox as eqx
import numpy as np
from typing_extensions import override

from loosjax.backend import Array, Float, namespace, suits_numpy, using_numpy
from loosjax.families import Family, TwoPart
from loosjax.fields import Field, MarkovField, Term
from loosjax.models.tangles import untangling
from loosjax.parameters import Parameter, Parametric, Role, Values
from loosjax.solvers import Given, Planner, Replicates, Request, Solver, choose_solver

_MEAN = "beta"
_PREFIX = "field."
"""For a field's parameter whose name the mean or the family has taken."""


class Specification(Parametric):
    """offset + covariates @ beta + the term, observed as the family says."""

    term: Term
    family: Family
    covariates: Float[Array, "... sites coefficients"]
    beta: Float[Array, " coefficients"] | None
    offset: Float[Array, "... sites"] | None
    planner: Planner | None = eqx.field(static=True)
    """A user's own solver, in place of `choose_solver`."""

    @property
    def size(self) -> int:
        """The number of sites: the length of one replicate."""
        return self.covariates.shape[-2]

    @property
    def is_gaussian(self) -> bool:
        """Whether the observations, and so all predictions, are normal."""
        return self.term.field.is_gaussian and self.family.is_gaussian

    @property
    def markov_field(self) -> MarkovField:
        """The term's field, for code that only a term with nodes reaches."""
        assert isinstance(self.term.field, MarkovField)
        return self.term.field

    def coefficients(self) -> Float[Array, " coefficients"]:
        """β, which is empty if there are no covariates."""
        return np.zeros(0) if self.beta is None else self.beta

    def design(self) -> Float[Array, "_ sites coefficients"]:
        """The covariates, for all replicates at once or for each."""
        return self.covariates if self.covariates.ndim == 3 else self.covariates[None]

    def mean(self) -> Float[Array, "... sites"]:
        """Xβ plus any offset, for all replicates at once or for each."""
        mean = self.covariates @ self.coefficients()
        if (offset := self.offset) is None:
            return mean
        if mean.ndim == offset.ndim:
            return mean + offset
        return mean.reshape(-1, self.size) + offset.reshape(-1, self.size)

    def inputs(self) -> Float[Array, "... sites columns"]:
        """The covariates, then any offset, then what the term needs of each site."""
        parts = [] if self.offset is None else [self.offset[..., None]]
        parts += [] if (own := self.term.inputs()) is None else [own]
        if not parts:
            return self.covariates
        xp = namespace(self.covariates, parts)
        parts = [self.covariates, *parts]
        shape = max((part.shape[:-1] for part in parts), key=len)
        whole = [xp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
        return xp.concatenate(whole, axis=-1)

    def centred(self, y: Float[Array, "replicates sites"]) -> Replicates:
        """The data less the mean, grouped by its gaps."""
        return Replicates.of(y, self.mean(), self.design())

    def solver_for(self, request: Request) -> Solver:
        """The linear algebra for a request, planned on the host."""
        if self.planner is not None:
            return self.planner(self.term, request)
        # What is cheapest depends on the library that will run it.
        with using_numpy(request.missing is not None and suits_numpy(self)):
            return choose_solver(self.term, self.family, request)

    def solved_by(self, solver: Solver) -> Given:
        """The solver at this model's parameters."""
        return solver.at(self.term, self.family.variance(self.size))

    def with_beta(self, beta: Float[Array, " coefficients"]) -> Self:
        """A copy with other coefficients."""
        return self.with_attributes({"beta": beta}) if len(beta) else self

    def with_covariates(self, covariates: Array) -> Self:
        """A copy with these covariates at the same sites, for other replicates."""
        return self.with_attributes({"covariates": covariates})

    def untangling(self, free: np.ndarray) -> np.ndarray | None:
        """The T for `in_basis`, if the `free` coefficients need and can take one."""
        return (
            None
            if isinstance(self.family, TwoPart)
            else untangling(self.covariates, free)
        )

    def in_basis(self, T: Float[np.ndarray, "coefficients coefficients"]) -> Self:
        """The same model with the covariates X @ T, as `untangling` gives it."""
        model = self.with_covariates(self.covariates @ T)
        if self.beta is None:
            return model
        return model.with_beta(np.linalg.inv(T) @ self.beta)

    def with_replicates(self, rows: Array | slice | range) -> Self:
        """The model for some of the replicates."""
        model = self
        if self.offset is not None and self.offset.ndim == 2:
            model = self.with_offset(self.offset[rows])
        if self.covariates.ndim == 2:
            return model
        return model.with_covariates(self.covariates[rows])

    def with_offset(self, offset: Array | None) -> Self:
        """A copy with another offset, or none."""
        return self.with_attributes({"offset": offset})

    def without_mean(self) -> Self:
        """A copy with no covariates."""
        none = np.zeros((self.size, 0))
        return self.with_attributes({"beta": None, "covariates": none, "offset": None})

    def with_field(self, field: Field) -> Self:
        """A copy with another field on the same nodes."""
        return self.with_attributes({"term": self.term.with_field(field)})

    @override
    def describe(self) -> str:
        return f"{self.term.field.describe()}, observed {self.family.describe()}"

    @override
    def parameters(self) -> dict[str, Parameter]:
        return self._around(self.term.field.parameters(), self.family.parameters())

    @override
    def quantities(self) -> dict[str, Parameter]:
        return self._around(self.term.field.quantities(), self.family.quantities())

    @override
    def scaling(self) -> dict[str, float] | None:
        of_field, of_family = self.term.field.scaling(), self.family.scaling()
        if of_field is None or of_family is None:
            return None
        taken = self._around({}, self.family.quantities())
        return {_outer(name, taken): p for name, p in of_field.items()} | of_family

    @override
    def with_values(self, values: Values) -> Self:
        taken = self._around({}, self.family.quantities())
        changes: dict[str, object] = {}
        if _MEAN in taken and _MEAN in values:
            changes[_MEAN] = values[_MEAN]
        if of_family := {k: values[k] for k in self.family.quantities() if k in values}:
            changes["family"] = self.family.with_values(of_family)
        of_field = {_inner(k, taken): v for k, v in values.items() if k not in taken}
        changes["term"] = self.term.with_field(self.term.field.with_values(of_field))
        return self.with_attributes(changes)

    @override
    def respelled(self, names: Collection[str]) -> Self:
        model = self.with_attributes({"family": self.family.respelled(names)})
        return model.with_field(self.term.field.respelled(names))

    def _around(
        self, of_field: dict[str, Parameter], of_family: dict[str, Parameter]
    ) -> dict[str, Parameter]:
        """The mean's parameters, then these, then the family's."""
        shape = self.covariates.shape[-1:]
        beta = Parameter(self.beta, shape=shape, role=Role.MEAN)
        of_mean = {_MEAN: beta} if shape[0] else {}
        taken = of_mean | of_family
        return of_mean | {_outer(k, taken): p for k, p in of_field.items()} | of_family


def _outer(name: str, taken: Collection[str]) -> str:
    """The model's name for a parameter of its field."""
    return _PREFIX + name if name in taken else name


def _inner(name: str, taken: Collection[str]) -> str:
    """The inverse of `_outer`."""
    bare = name.removeprefix(_PREFIX)
    return bare if bare in taken else name
