"""From a transformed response, such as log(rain + 1), back to its own units."""

import ast
import dataclasses
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from loosjax.data.formulas import expressions

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}
_NODES = 96
_REACH = 10.0
"""Integrals run this many sds to either side."""
_AT_ONCE = 50_000


class _Line(NamedTuple):
    """The map from x to slope × x + offset."""

    slope: float = 1.0
    offset: float = 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.slope * x + self.offset

    def then(self, slope: float, offset: float) -> "_Line":
        return _Line(slope * self.slope, slope * self.offset + offset)

    def undo(self, y: float) -> float:
        return (y - self.offset) / self.slope


@dataclasses.dataclass(frozen=True)
class Inverse:
    """g(z) = after(curve(before(z))), which gives `own` from the left side z.

    >>> inverse = Inverse.of(ast.parse("log10(rain + 1)", mode="eval").body)
    >>> ast.unparse(inverse.own), inverse(np.array([2.0])).round(9)
    ('rain', array([99.]))
    """

    own: ast.expr
    before: _Line
    curve: Literal["exp", "power", "expit"]
    """A power is zero for a negative number, as a square root's response is."""
    power: float
    after: _Line

    @staticmethod
    def of(left: ast.expr) -> "Inverse | None":
        """None unless the left side is a logarithm, a logit or a positive power."""
        node, before = _peeled(left, _Line())
        curve, power, after = "power", 2.0, _Line()
        match node:
            case ast.Call(ast.Name(id=name), [node]) if name in _BASES:
                before = before.then(math.log(_BASES[name]), 0.0)
                curve = "exp"
                after = _Line(1.0, -1.0 if name == "log1p" else 0.0)
                if name != "log1p" and (odds := _odds(node)):
                    curve = "expit"
                    node, after = odds
            case ast.Call(ast.Name(id="sqrt"), [node]):
                pass
            case ast.BinOp(node, ast.Pow(), right) if 0 < (_constant(right) or 0) != 1:
                power = 1 / (_constant(right) or 1)
            case _:
                return None
        own, after = _peeled(node, after)
        return Inverse(own, before, curve, power, after)

    @staticmethod
    def of_link(link: str, own: ast.expr) -> "Inverse":
        """That of a family's link, "log" or "logit"."""
        return Inverse(own, _Line(), "exp" if link == "log" else "expit", 1.0, _Line())

    @property
    def floor(self) -> float | None:
        """The least value of `own`, if it has that and no greatest."""
        is_open_above = self.curve != "expit" and self.after.slope > 0
        return self.after.offset if is_open_above else None

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The value of `own`. It is monotone, so it turns quantiles into quantiles."""
        with np.errstate(over="ignore"):
            return self.after(self._curve(self.before(z)))

    def exceedance(self, mean: np.ndarray, sd: np.ndarray, limit: float) -> np.ndarray:
        """The probability that `own` exceeds the limit, if z is normal."""
        start, rises = self.start_of(limit)
        side = 1.0 if rises else -1.0
        return exceedance(side * mean, sd, side * start)

    def start_of(self, limit: float) -> tuple[float, bool]:
        """The z beyond which `own` exceeds the limit, and whether that is above it."""
        level = self.after.undo(limit)
        undo: Callable[[float], float] = {
            "exp": np.log,
            "power": lambda value: value ** (1 / self.power),
            "expit": lambda value: scipy.special.logit(min(value, 1.0)),
        }[self.curve]
        with np.errstate(divide="ignore"):
            start = -np.inf if level < 0 else undo(level)
        return self.before.undo(start), self.before.slope * self.after.slope > 0

    def moments(
        self, mean: np.ndarray, sd: np.ndarray, count: int
    ) -> Float[np.ndarray, "count ..."]:
        """E[g(mean + sd u) Heₖ(u)] for k < count, a standard normal u and Hermite's He.

        The first is the mean of `own`. The k-th is sdᵏ times the mean k-th derivative.
        """
        centre = np.ravel(self.before(mean))
        spread = np.ravel(self.before.slope * sd)
        if self.curve == "exp":
            with np.errstate(over="ignore"):
                first = np.exp(centre + spread**2 / 2)
            found = first[None] * spread[None] ** np.arange(count)[:, None]
        else:
            parts = [slice(k, k + _AT_ONCE) for k in range(0, len(centre), _AT_ONCE)]
            found = np.hstack([self._sum(centre[k], spread[k], count) for k in parts])
        found *= self.after.slope
        found[0] += self.after.offset
        return found.reshape(count, *np.shape(mean))

    def _curve(self, x: np.ndarray) -> np.ndarray:
        if self.curve == "power":
            return np.maximum(x, 0.0) ** self.power
        return np.exp(x) if self.curve == "exp" else scipy.special.expit(x)

    def _sum(self, centre: np.ndarray, spread: np.ndarray, count: int) -> np.ndarray:
        """By Gauss and Legendre, with the nodes crowded where a power has its kink."""
        size = abs(spread)[:, None]
        start = np.full(size.shape, -_REACH)
        if self.curve == "power":
            kink = -centre[:, None] / np.maximum(size, 1e-150)
            start = kink.clip(-_REACH, _REACH)
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        share = (nodes[None] + 1) / 2
        length = _REACH + 2 - start
        u = start + length * share**2
        weights = weights[None] * share * length * np.exp(-u * u / 2)
        terms = weights * self._curve(centre[:, None] + size * u) / math.sqrt(2 * np.pi)
        u = u * np.where(spread < 0, -1.0, 1.0)[:, None]
        hermite = np.polynomial.hermite_e.hermevander(u, count - 1)
        return np.einsum("pn,pnk->kp", terms, hermite)


def exceedance(mean: np.ndarray, sd: np.ndarray, limit: float) -> np.ndarray:
    """The probability that a normal value exceeds the limit. Its sd may be zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(sd == 0, mean > limit, scipy.special.ndtr((mean - limit) / sd))


def _constant(node: ast.expr) -> float | None:
    if any(expressions.uses(node)):
        return None
    with np.errstate(all="ignore"):
        value = float(np.asarray(expressions.evaluate(node, {}, {})))
    return value if math.isfinite(value) else None


def _peeled(node: ast.expr, line: _Line) -> tuple[ast.expr, _Line]:
    """What is left inside sums and products with constants, and the line to it."""
    match node:
        case ast.Call(ast.Name(id="I"), [inner]) | ast.UnaryOp(ast.UAdd(), inner):
            return _peeled(inner, line)
        case ast.UnaryOp(ast.USub(), inner):
            return _peeled(inner, line.then(-1.0, 0.0))
        case ast.BinOp(left, op, right):
            is_first = (value := _constant(right)) is None
            value = _constant(left) if is_first else value
            if value is not None and (undone := _undone(op, value, is_first)):
                return _peeled(right if is_first else left, line.then(*undone))
    return node, line


def _undone(op: ast.operator, value: float, is_first: bool) -> _Line | None:
    """The line that undoes an operation with a constant, on its left or its right."""
    match op:
        case ast.Add():
            return _Line(1.0, -value)
        case ast.Sub():
            return _Line(-1.0 if is_first else 1.0, value)
        case ast.Mult() if value:
            return _Line(1 / value)
        case ast.Div() if value and not is_first:
            return _Line(value)
    return None


def _odds(node: ast.expr) -> tuple[ast.expr, _Line] | None:
    """For p / (whole − p): p, and the line from its share of the whole to it."""
    match node:
        case ast.BinOp(part, ast.Div(), ast.BinOp(whole, ast.Sub(), again)):
            if ast.dump(part) == ast.dump(again) and (total := _constant(whole)):
                return part, _Line(total)
    return None
