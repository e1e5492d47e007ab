"""The matrix of covariates, and what must be remembered to make it again."""

import copy
import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, cast

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from jaxtyping import Float, Int

from loosjax.data import saved_keys
from loosjax.data.files import limits
from loosjax.data.formulas import expressions, sizes
from loosjax.data.formulas.special import Special
from loosjax.data.formulas.syntax import Formula
from loosjax.data.meaning.labels import Column, Role, as_labels
from loosjax.errors import InputError, some

Columns = Mapping[str, Column]
"""Flat float arrays and `Categorical`s of labels, all of one length, by variable."""

_CHUNK_VALUES = 4_000_000


@dataclasses.dataclass(frozen=True)
class Design:
    """The right side of a formula, with what it learned from the training data.

    >>> columns = {"x": np.array([1.0, 2.0, 6.0])}
    >>> design = Design.learn(Formula.parse("y ~ center(x)"), columns, 3)
    >>> design.names, design.matrix({"x": np.array([10.0])}, 1)
    (('Intercept', 'center(x)'), array([[1., 7.]]))
    """

    formula: Formula
    names: tuple[str, ...]
    roles: dict[str, Role]
    """Whether each variable was a "number" or a "label"."""
    levels: dict[str, list[str]]
    """Each factor's levels, with the reference first."""
    state: expressions.State
    ranges: dict[str, list[float]]
    """The least and greatest value of each numeric variable."""

    @staticmethod
    def learn(formula: Formula, columns: Columns, size: int) -> "Design":
        """Learn levels and transforms from `size` rows in which nothing is missing."""
        design = Design(formula, names=(), roles={}, levels={}, state={}, ranges={})
        for name in formula.predictors:
            column = columns[name]
            design.roles[name] = (
                "label" if isinstance(column, pd.Categorical) else "number"
            )
            if (
                isinstance(column, np.ndarray)
                and (finite := column[np.isfinite(column)]).size
            ):
                design.ranges[name] = [float(finite.min()), float(finite.max())]
        sizes.require_stated_widths(formula.factors, formula.terms, size)
        values = _evaluate(formula, columns, design.state)
        for node, value in zip(formula.factors, values, strict=True):
            if isinstance(value, pd.Categorical):
                name = formula.spell(node)
                design.levels[name] = _levels(
                    name, value, expressions.reference_level(node)
                )
        for term in formula.effects:
            name, spelt = formula.name_of(term), formula.spell(term.node)
            value = _input(term, formula, columns, design.state)
            if isinstance(value, pd.Categorical):
                design.levels[f"(1 | {name})"] = _levels(name, value, None)
            else:
                design.state[name] = term.learned(value, spelt)
        sizes.require_rows(_count(design, values), size)
        first_row = {name: columns[name][: min(size, 1)] for name in formula.predictors}
        _, names = _expand(design, first_row, 1, strict=True)
        return dataclasses.replace(design, names=names)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of `matrix`: the covariates, any offset, and each effect's input."""
        formula = self.formula
        offset = ["offset"] * bool(formula.offsets)
        return *self.names, *offset, *map(formula.name_of, formula.effects)

    def matrix(
        self, columns: Columns, size: int, *, strict: bool = True
    ) -> Float[np.ndarray, "rows covariates"]:
        """The covariates of `size` rows, which are not finite where they are unknown.

        A level that was not learned is an error if `strict`, and otherwise unknown. A
        new group is no error, and has the number −1. Variables that are `optional` may
        be left out: an offset is then zero, and a group is new.
        """
        limits.require_values(
            size * len(self.columns),
            "the covariates",
            "Use fewer covariates, or fewer rows.",
        )
        result = np.empty((size, len(self.columns)))
        step = _CHUNK_VALUES // max(len(self.names), 1)
        for start in range(0, size, step):
            rows = slice(start, min(start + step, size))
            part = {name: columns[name][rows] for name in self.roles.keys() & columns}
            count = rows.stop - start
            X, _ = _expand(self, part, count, strict=strict)
            result[rows] = np.column_stack([X, *self._inputs(part, count)])
        return result

    def _inputs(self, columns: Columns, size: int) -> list[np.ndarray]:
        formula = self.formula

        def values(term: Special) -> np.ndarray:
            if any(name not in columns for name, _ in term.uses):
                return np.full(size, 0.0 if term.kind == "offset" else -1.0)
            value = _input(term, formula, columns, dict(self.state))
            if not isinstance(value, pd.Categorical):
                return value
            name = formula.name_of(term)
            return _codes(name, value, self.levels[f"(1 | {name})"], strict=False)

        offsets = [sum(map(values, formula.offsets), np.zeros(size))]
        return offsets * bool(formula.offsets) + [*map(values, formula.effects)]

    def to_json(self) -> dict[str, Any]:
        """Plain values that `json.dumps` accepts."""
        return copy.deepcopy(
            saved_keys.write(
                self,
                saved_keys.DESIGN,
                formula=self.formula.text,
                names=list(self.names),
            )
        )

    @staticmethod
    def from_json(saved: Mapping[str, Any]) -> "Design":
        """The inverse of `to_json`. The formula is checked as if it had been typed."""
        fields = {field: saved[key] for key, field in saved_keys.DESIGN.items()}
        design = Design(
            formula=Formula.parse(fields.pop("formula")),
            names=tuple(fields.pop("names")),
            **fields,
        )
        sizes.require_stated_widths(design.formula.factors, design.formula.terms, 1)
        # A trial row shows whether anything would have to be learned afresh.
        trial = {
            name: np.full(1, np.nan) if role == "number" else pd.Categorical([None])
            for name, role in design.roles.items()
        }
        if _expand(design, trial, 1, strict=False)[1] != design.names:
            raise ValueError("the covariates are not those of the formula")
        design.matrix(trial, 1, strict=False)
        return design


def _input(
    term: Special, formula: Formula, columns: Columns, state: expressions.State
) -> Column:
    """Labels for a group, and else one column of numbers."""
    with np.errstate(all="ignore"):
        value = expressions.evaluate(term.node, columns, state)
    if term.kind == "group":
        return as_labels(value)
    if isinstance(value, pd.Categorical) or value.ndim > 1:
        raise InputError(f"{formula.name_of(term)} needs one column of numbers.")
    return value


def _expand(
    design: Design, columns: Columns, size: int, *, strict: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The covariates of a few rows, and their names.

    formulaic multiplies the factors out. It sees them only as f0, f1 and so on, and
    their levels only as numbers, so the user's names are put back afterwards.
    """
    formula = design.formula
    if not formula.terms:
        return np.zeros((size, 0)), ()
    values = _evaluate(formula, columns, dict(design.state))
    _count(design, values)
    spelt = [formula.spell(node) for node in formula.factors]
    unknown = np.zeros(size, dtype=bool)
    context = {}
    for k, (name, value) in enumerate(zip(spelt, values, strict=True)):
        if isinstance(value, pd.Categorical):
            codes = _codes(name, value, design.levels[name], strict)
            unknown |= codes < 0
            numbered = pd.RangeIndex(len(design.levels[name]))
            value = pd.Series(pd.Categorical.from_codes(codes.clip(0), numbered))
        context[f"f{k}"] = value
    intercept = [Factor("1", eval_method="literal")]
    terms = [
        Term([Factor(f"f{k}", eval_method="lookup") for k in term] or intercept)
        for term in formula.terms
    ]
    with np.errstate(all="ignore"):
        # formulaic's annotations leave out lists of terms, and its wrapped arrays.
        expanded: Any = formulaic.SimpleFormula(
            cast(Any, terms), _ordering="none"
        ).get_model_matrix(
            pd.DataFrame(index=pd.RangeIndex(size)),
            context=context,
            na_action="ignore",
            output="numpy",
        )

    def respell(match: re.Match[str]) -> str:
        name = spelt[int(match["factor"])]
        if match["column"] is None:
            return name
        k = int(match["column"])
        return f"{name}[{design.levels[name][k] if name in design.levels else k + 1}]"

    names = tuple(
        re.sub(r"f(?P<factor>\d+)(\[(?:T\.)?(?P<column>\d+)\])?", respell, name)
        for name in expanded.model_spec.column_names
    )
    matrix = np.array(expanded, dtype=float)
    matrix[unknown] = np.nan
    return matrix, names


def _count(design: Design, values: list[Column]) -> int:
    """How many covariates the factors' values give. Too many are refused."""
    formula = design.formula
    widths = [math.prod(value.shape[1:]) for value in values]
    labelled = {k for k, v in enumerate(values) if isinstance(v, pd.Categorical)}
    for k in labelled:
        widths[k] = len(design.levels[formula.spell(formula.factors[k])])
    return sizes.count_covariates(formula.terms, widths, labelled)


def _evaluate(
    formula: Formula, columns: Columns, state: expressions.State
) -> list[Column]:
    values = []
    for node in formula.factors:
        try:
            with np.errstate(all="ignore"):
                values.append(expressions.evaluate(node, columns, state))
        except InputError:
            raise
        except (ArithmeticError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"Cannot evaluate {formula.spell(node)}: {str(error).rstrip('.')}. "
                "Check its arguments."
            ) from None
    return values


def _levels(name: str, values: pd.Categorical, reference: str | None) -> list[str]:
    levels = [str(level) for level in values.remove_unused_categories().categories]
    if len(levels) < 2:
        raise InputError(
            f"The factor {name} has only the level {some(map(repr, levels))} where the "
            "response is observed. Leave it out of the formula."
        )
    if reference is None:
        return levels
    if reference not in levels:
        raise InputError(f"{name} names no level. Choose ref from: {some(levels, 20)}.")
    return [reference, *(level for level in levels if level != reference)]


def _codes(
    name: str, values: pd.Categorical, levels: list[str], strict: bool
) -> Int[np.ndarray, " rows"]:
    """Each value's position among the fit's levels, or -1."""
    position = pd.Index(levels, dtype=object).get_indexer(values.categories)
    codes = np.append(position, -1)[values.codes]
    if strict and (unseen := (codes < 0) & (values.codes >= 0)).any():
        raise InputError(
            f"{name} has a level that the fit never saw: "
            f"{some(map(repr, values[unseen].unique()))}. The fit knows "
            f"{some(map(repr, levels), 20)}. Correct the spelling, or leave those out."
        )
    return codes
