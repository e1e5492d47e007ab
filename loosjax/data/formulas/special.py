"""The terms that are no covariates: offset(x), (1 | g), s(x) and varying(x)."""

import ast
import re
from typing import Literal, NamedTuple

import numpy as np

from loosjax.data.formulas import expressions
from loosjax.errors import InputError

CALLS = ("offset", "s", "varying")
_GROUP = "group"
"""What (1 | g) is parsed as."""
_USUAL_KNOTS = 10
_MOST_KNOTS = 50
_BAR = re.compile(r"(?<![\w)])\s*\(\s*1\s+or\s+(v\d+)\s*\)")
_OTHER_BAR = re.compile(r"(?:^|[+~])\s*\((?:[\w\s+]*)\bor\b")


class Special(NamedTuple):
    """One such term."""

    kind: Literal["offset", "group", "s", "varying"]
    node: ast.expr
    """Its input."""
    knots: int = _USUAL_KNOTS

    @staticmethod
    def of(node: ast.expr) -> "Special | None":
        """None unless the expression is one, and is well formed."""
        if not isinstance(node, ast.Call) or ast.unparse(node.func) not in (
            *CALLS,
            _GROUP,
        ):
            return None
        match ast.unparse(node.func), node.args, node.keywords:
            case "offset" | "group" | "s" | "varying" as kind, [first], []:
                return Special(kind, first)
            case "s", [first], [ast.keyword("k", ast.Constant(int(k)))] if (
                3 <= k <= _MOST_KNOTS
            ):
                return Special("s", first, k)
        raise InputError(
            f"The formula cannot use {ast.unparse(node)!r}. Give it one variable, as "
            f"in s(depth). A smooth may also have from 3 to {_MOST_KNOTS} knots: "
            "s(depth, k=5)."
        )

    @property
    def uses(self) -> list[tuple[str, expressions.Role]]:
        """Its variables, and the role in which each is read."""
        return list(
            expressions.uses(self.node, "label" if self.kind == _GROUP else "number")
        )

    @property
    def has_slope(self) -> bool:
        """Whether its input is a covariate too, of which it is the departure."""
        return self.kind in ("s", "varying")

    def name(self, spelt: str) -> str:
        """Its own, given its input's."""
        return spelt if self.kind == _GROUP else f"{self.kind}({spelt})"

    def learned(self, values: np.ndarray, spelt: str) -> list[float]:
        """A smooth's knots, or the centre of a slope's input."""
        values = values[np.isfinite(values)]
        distinct = np.unique(values)
        if len(distinct) < (4 if self.kind == "s" else 2):
            raise InputError(
                f"{self.name(spelt)} has only {len(distinct)} distinct values to work "
                f"with. Use {spelt} as a plain covariate, or as a factor."
            )
        if self.kind == "varying":
            return [float(values.mean())]
        shares = np.linspace(0, 1, min(self.knots, len(distinct)))
        return np.quantile(distinct, shares).tolist()


def with_groups_as_calls(masked: str) -> str:
    """The right side, with (1 | g) as a call. Its | is spelt "or" by now."""
    called = _BAR.sub(rf" {_GROUP}(\1)", masked)
    if _OTHER_BAR.search(called):
        raise InputError(
            "A random effect is an intercept for each level of one variable, as in (1 "
            "| vessel). For nested groups, make a column that names each combination."
        )
    return called
