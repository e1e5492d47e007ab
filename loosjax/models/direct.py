"""A Markov field observed without noise at its own nodes."""

from typing import Self

import equinox as eqx
import numpy as np
from typing_extensions import override

from loosjax.backend import (
    Array,
    ArrayLike,
    Bool,
    Float,
    Scalar,
    Scratch,
    compiled,
    is_traced,
    namespace,
    portable,
    to_host,
)
from loosjax.errors import InputError, NothingScored
from loosjax.families import Exact
from loosjax.fields import MarkovField, NodeTerm, TypeG, as_field
from loosjax.models import inputs, start
from loosjax.models.density import Density, Joint
from loosjax.models.leave_out.general import GeneralLeaveOut
from loosjax.models.leave_out.linear_products import LinearLeaveOut
from loosjax.models.leave_out.local_sets import leave_out_locally
from loosjax.models.leave_out.predictions import LeaveOut, Residuals, leave_one_out
from loosjax.models.leave_out.sets import Sets
from loosjax.models.model import Model
from loosjax.models.prepared import Prepared
from loosjax.models.type_g.density import TypeGDensity
from loosjax.models.type_g.leave_out import TypeGLeaveOut
from loosjax.models.type_g.start import shaped
from loosjax.sparse import Basis, adjacency


class Direct(Model):
    """y = covariates @ beta + field, with one observation per node and replicate.

    `field` is a `Matern`, or any Equinox module whose `precision()` returns a BCOO
    matrix Q. `covariates` is (nodes, p) or (replicates, nodes, p), and is used as
    given: include a column of ones for an intercept. `offset` is added to the mean.
    With e = y − mean, node i given
    all others has

        mean yᵢ − (Qe)ᵢ/Qᵢᵢ        variance 1/Qᵢᵢ

    That holds whatever is missing beyond i's neighbours in Q, so with NaNs in y the
    nodes scored are those whose neighbourhood is observed. `interior=True` also leaves
    out the nodes whose prediction depends on the boundary condition. `loo`, the
    likelihood and `predict` integrate gaps out by a sparse factorisation, except that
    `loo` of traced data gives NaN beside a gap. `subgrid` is as in `Latent`: without
    it, a prediction between observed nodes has sd 0.

    >>> from loosjax import Lattice, Matern
    >>> model = Direct(Matern(Lattice(range(3)), kappa=1.0, tau=1.0, alpha=1))
    >>> mean, sd = model.loo([3.0, 0.0, 6.0])
    >>> round(float(mean[1]), 6)
    3.0
    """

    term: NodeTerm
    interior: bool = eqx.field(static=True)
    _eligible: Bool[Array, " nodes"]
    """The nodes that a fit may score."""
    _kept: Scratch | None
    """What the pieces of one data set share."""

    def __init__(
        self,
        field: eqx.Module,
        covariates: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        *,
        interior: bool = False,
        subgrid: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        markov = as_field(field, is_direct=True)
        markov.require_direct()
        self.term = NodeTerm(markov, markov.size, bool(subgrid))
        self.family = Exact(np.zeros(()))
        self.covariates = inputs.check_covariates(covariates, self.term.size)
        self.beta = inputs.check_beta(beta, self.covariates.shape[-1])
        self.offset = inputs.check_offset(offset, self.covariates)
        self.planner = self._kept = None
        self.interior = bool(interior)
        inside = markov.interior_nodes() if interior else True
        self._eligible = ~markov.redundant() & inside

    @property
    def subgrid(self) -> bool:
        """Whether predictions add the variance that is lost between nodes."""
        return self.term.subgrid

    @override
    def arguments(self) -> dict[str, object]:
        names = ("field", "covariates", "beta", "interior", "subgrid")
        names += () if self.offset is None else ("offset",)
        return {name: getattr(self, name) for name in names}

    @override
    def describe(self) -> str:
        return f"{self.term.field.describe()}, observed directly"

    @override
    def for_pieces(self) -> Self:
        if self.covariates.ndim == 3:
            return self
        return self.with_attributes({"_kept": Scratch()})

    @override
    def leave_out(self, y: Array, sets: Sets | None = None) -> LeaveOut:
        if sets is None:
            prepared = self._as_the_field_is(self.from_neighbours(y, self._eligible))
        elif not self.is_gaussian:
            raise InputError(
                "A Type G field is scored one value at a time, since only then is its "
                "prediction known exactly. Leave the holdout out."
            )
        elif sets.are_blocks or not (is_traced(y) or np.isnan(y).any()):
            prepared = leave_out_locally(self, y, sets, self._eligible)
        else:
            prepared = super().leave_out(y, sets).keeping(self._eligible[:, None])
        if not is_traced(prepared.scored) and not np.asarray(prepared.scored).any():
            raise NothingScored(
                "Nothing is left to score: no observed node has all of its neighbours "
                "observed"
                + ("" if np.all(self._eligible) else " and lies in the interior")
                + f" ({np.mean(np.isnan(y)):.0%} of y is NaN). Use a larger or more "
                "complete region, a lower alpha, which has fewer neighbours, or "
                "score='likelihood'."
            )
        return prepared

    @override
    def every_prediction(self, y: Array) -> LeaveOut:
        if is_traced(y) or not (self.is_gaussian and np.isnan(y).any()):
            everywhere = np.ones(self.size, dtype=bool)
            return self._as_the_field_is(self.from_neighbours(y, everywhere))
        return super().leave_out(y)

    @override
    def residuals_at(self, y: np.ndarray, sites: np.ndarray) -> Residuals:
        field = self.term.field
        basis = field.linear_basis()
        if not (isinstance(basis, Basis) and self.is_gaussian) or np.isnan(y).any():
            return super().residuals_at(y, sites)
        # Only these sites' rows of Q meet the data.
        a = np.asarray(_weights(field))
        rows = sum(
            weight * M[sites] for weight, M in zip(a, basis.matrices(), strict=True)
        )
        mean = np.asarray(self.mean()).reshape(-1, self.size)
        u = np.column_stack([rows @ values for values in y]) - rows @ mean.T
        error, sd = leave_one_out(u, (a @ basis.diagonals[:, sites])[:, None])
        return Residuals(np.where(self._eligible[sites, None], error, np.nan), sd)

    @override
    def density(self, y: Array) -> Joint:
        if not self.is_gaussian:
            return TypeGDensity.of(self, y)
        return Density.of(self, y, self.term.field.linear_basis())

    @override
    def started(self, y: Array, spread: Scalar, prepared: Prepared) -> Self:
        if not isinstance(prepared, LinearLeaveOut | GeneralLeaveOut):
            # Each trial would need a factorisation, so a few replicates stand in.
            some = slice(None, None, -(-len(y) // 8))
            few = self.with_replicates(some)
            local = few.from_neighbours(y[some], self._eligible)
            return self.with_field(few.started(y[some], spread, local).term.field)
        misfit = start.misfit(prepared)
        field = self.term.field.started(spread, lambda f: misfit(self.with_field(f)))
        if isinstance(field, TypeG) and (field.tails is None or field.skew is None):
            errors = prepared.y - self.mean().reshape(-1, self.size).T
            given = self.term.field.parameters()
            may_scale = "tau" in given and given["tau"].value is None
            field = to_host(shaped(field, errors, prepared.scored, may_scale))
        return self.with_field(field)

    def _as_the_field_is(self, gaussian: LeaveOut) -> LeaveOut:
        return gaussian if self.is_gaussian else TypeGLeaveOut.like(gaussian)

    def from_neighbours(
        self, y: Float[Array, "replicates nodes"], eligible: Bool[Array, " nodes"]
    ) -> LeaveOut:
        """Normal predictions of the eligible nodes whose neighbours are observed."""
        field = self.term.field
        basis = field.linear_basis()
        missing = namespace(y).isnan(y).T
        scored = namespace(eligible).broadcast_to(eligible[:, None], missing.shape)
        if is_traced(missing) or missing.any():
            gaps = missing.astype(float)
            if basis is None:
                near = to_host(_gaps_near(field, gaps))
            else:
                near = to_host(basis.pattern.neighbour_sum(gaps))
            scored = scored & (near == 0)
            mean = self.mean().reshape(-1, self.size)
            y = namespace(self, y).where(missing.T, mean, y)
        if basis is None:
            return GeneralLeaveOut.of(y, scored)
        return LinearLeaveOut.of(self, basis, y, scored, self._kept)


@portable
def _weights(field: MarkovField) -> Array:
    return field.weights()


@compiled
def _gaps_near(field: MarkovField, gaps: Array) -> Array:
    return adjacency(field.precision()) @ gaps


def scorable(model: Model) -> Bool[np.ndarray, " sites"]:
    """The sites that a fit of any model may score."""
    if isinstance(model, Direct):
        return np.asarray(model._eligible)  # noqa: SLF001 (public members are promised)
    return np.ones(model.size, dtype=bool)
