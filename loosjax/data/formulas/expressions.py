"""The arithmetic inside a formula, checked and then interpreted node by node.

Nothing is passed to `eval`, so a formula from a stranger's saved fit is harmless.
"""

import ast
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic.transforms import basis_spline, center, poly, scale
from formulaic.transforms.cubic_spline import natural_cubic_spline

from loosjax.data.meaning.labels import Column, Role, as_labels, label
from loosjax.errors import InputError

State = dict[str, object]
"""What each transform has learned, such as its mean or knots, in JSON's types."""

_PLAIN = "abs ceil cos exp floor log log10 log1p log2 radians sign sin sqrt tan tanh"
_ELEMENTWISE: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in _PLAIN.split()},
    "maximum": np.maximum,
    "minimum": np.minimum,
    "I": np.positive,
}
# Each transform that learns from the data, with its options in their order.
_LEARNING: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "center": (center, ()),
    "scale": (scale, ()),
    "poly": (poly, ("degree", "raw")),
    "bs": (functools.partial(basis_spline, extrapolation="extend"), ("df", "degree")),
    "cr": (functools.partial(natural_cubic_spline, constraints="center"), ("df",)),
}
FUNCTIONS = (*_ELEMENTWISE, "C", "factor", *_LEARNING)
"""All that a formula may call."""

_MOST_COLUMNS = 100
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type, Callable[..., np.ndarray]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}


def refusal(code: str) -> InputError:
    """The error for a piece of a formula that is not allowed."""
    return InputError(
        f"The formula cannot use {code!r}. It may hold variables, numbers, arithmetic "
        f"and these functions: {', '.join(FUNCTIONS)}. As terms of their own, it may "
        "hold offset(x), (1 | group), s(x) and varying(x)."
    )


def uses(node: ast.expr, role: Role = "either") -> Iterator[tuple[str, Role]]:
    """Each variable in an expression, and the role in which it must be read.

    Whatever `evaluate` could not do is refused here.
    """
    match node:
        case ast.Name(id=name):
            yield name, role
        case ast.Constant(value=int() | float() as value) if value < 1e308:
            pass
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            yield from (*uses(left, "number"), *uses(right, "number"))
        case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
            yield from uses(operand, "number")
        case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant(value=str())]):
            yield from uses(left, "label")
        case ast.Compare(left, [op], [right]) if type(op) in _LOGIC:
            yield from (*uses(left, "number"), *uses(right, "number"))
        case ast.BoolOp(values=parts):
            yield from (use for part in parts for use in uses(part, "number"))
        case ast.Call(ast.Name(id="C" | "factor"), [first, *_]) if role == "either":
            _options(node, ("ref",))
            yield from uses(first, "label")
        case ast.Call(ast.Name(id=name), [first, *_]) if name in _LEARNING:
            _options(node, _LEARNING[name][1])
            yield from uses(first, "number")
        case ast.Call(ast.Name(id=name), parts, []) if (
            name in _ELEMENTWISE and len(parts) == _ELEMENTWISE[name].nin
        ):
            yield from (use for part in parts for use in uses(part, "number"))
        case _:
            raise refusal(ast.unparse(node))


def learns(node: ast.expr) -> bool:
    """Whether the value at one row depends on the other rows."""
    calls = (part.func for part in ast.walk(node) if isinstance(part, ast.Call))
    return any(ast.unparse(name) not in _ELEMENTWISE for name in calls)


def evaluate(node: ast.expr, columns: Mapping[str, Column], state: State) -> Column:
    """An expression's value: numbers, a matrix or labels. NaN in gives NaN out.

    A transform such as center(x) uses what `state` holds for it. If that is nothing,
    it learns from these columns, and records what it learned in `state`.
    """

    def number(part: ast.expr) -> np.ndarray:
        value = evaluate(part, columns, state)
        if isinstance(value, pd.Categorical) or np.ndim(value) > 1:
            raise InputError(
                f"In {ast.unparse(node)}, {ast.unparse(part)} must be one column of "
                "numbers. Use it as a term of its own."
            )
        return value

    match node:
        case ast.Name(id=name):
            return columns[name]
        case ast.Constant(value=int() | float() as value):
            # As Python's integers, 9**9**9 would be worked out to the last digit.
            return cast(np.ndarray, np.float64(value))
        case ast.BinOp(left, op, right):
            values = [number(left), number(right)]
            value = _ARITHMETIC[type(op)](*values)
            return _keep_gaps(value, values) if isinstance(op, ast.Pow) else value
        case ast.UnaryOp(op, operand):
            return _ARITHMETIC[type(op)](number(operand))
        case ast.Compare(left, [op], [ast.Constant(value=str() as text)]):
            found = as_labels(evaluate(left, columns, state))
            same = _LOGIC[type(op)](np.asarray(found, dtype=object), label(text))
            return np.where(found.isna(), np.nan, same)
        case ast.Compare(left, [op], [right]):
            values = [number(left), number(right)]
            return _keep_gaps(_LOGIC[type(op)](*values), values)
        case ast.BoolOp(op, parts):
            values = [number(part) for part in parts]
            return _keep_gaps(functools.reduce(_LOGIC[type(op)], values), values)
        case ast.Call(ast.Name(id="C" | "factor"), [first, *_]):
            return as_labels(evaluate(first, columns, state))
        case ast.Call(ast.Name(id=name), [first, *_]) if name in _LEARNING:
            return _transform(node, name, number(first), state)
        case ast.Call(ast.Name(id=name), parts) if name in _ELEMENTWISE:
            return _ELEMENTWISE[name](*map(number, parts))
    raise refusal(ast.unparse(node))


def stated_width(node: ast.expr) -> int:
    """How many columns an expression asks for, as poly(x, 3) does. Otherwise 1."""
    match node:
        case ast.Call(ast.Name(id=name)) if name in _LEARNING:
            given = _options(node, _LEARNING[name][1])
            return cast(int, given.get("df", given.get("degree", 1)))
    return 1


def reference_level(node: ast.expr) -> str | None:
    """The level that C(x, ref=...) names."""
    if isinstance(node, ast.Call) and (given := _options(node, ("ref",))):
        return label(given["ref"])
    return None


def _keep_gaps(value: np.ndarray, operands: list[np.ndarray]) -> np.ndarray:
    """The value, with NaN where an operand is NaN: NumPy says that NaN**0 is 1."""
    unknown = functools.reduce(np.logical_or, map(np.isnan, operands))
    return np.where(unknown, np.nan, value)


def _options(call: ast.Call, allowed: tuple[str, ...]) -> Mapping[str, object]:
    """A call's arguments after the first, by name. They must be constants."""
    given = [
        *zip(allowed, call.args[1:], strict=False),
        *((str(keyword.arg), keyword.value) for keyword in call.keywords),
    ]
    values = {name: getattr(node, "value", None) for name, node in given}
    each_named_once = len(values) == len(call.args) - 1 + len(call.keywords)
    if each_named_once and all(
        name in allowed and _is_valid(name, value) for name, value in values.items()
    ):
        return values
    takes = f"a variable, then {' and '.join(allowed) or 'nothing else'}"
    sizes = f" Sizes run from 1 to {_MOST_COLUMNS}." if len(allowed) > 1 else ""
    raise InputError(
        f"The formula cannot use {ast.unparse(call)!r}: {ast.unparse(call.func)} "
        f"takes {takes}.{sizes}"
    )


def _is_valid(option: str, value: object) -> bool:
    if option == "ref":
        return isinstance(value, str | int | float)
    return isinstance(value, int) and (option == "raw" or 1 <= value <= _MOST_COLUMNS)


def _transform(call: ast.Call, name: str, x: np.ndarray, state: State) -> np.ndarray:
    function, allowed = _LEARNING[name]
    finite = np.isfinite(x)
    key = ast.unparse(call)
    memory = _from_plain(state.get(key, {}))
    if key not in state and not finite.any():
        raise InputError(f"{key} has no finite value to work from. Check its variable.")
    # With nothing to transform, one dummy row still gives the number of columns.
    rows = x[finite] if finite.any() else np.zeros(1)
    found = function(rows, **_options(call, allowed), _state=memory)
    state.setdefault(key, _to_plain(memory))
    found = getattr(found, "__wrapped__", found)
    if isinstance(found, dict):
        found = np.column_stack(list(found.values()))
    result = np.full((len(x), *found.shape[1:]), np.nan)
    result[finite] = found[: finite.sum()]
    return result


def _to_plain(value: object) -> object:
    if isinstance(value, dict):
        return {str(key): _to_plain(item) for key, item in value.items()}
    return np.asarray(value).tolist()


def _from_plain(value: object) -> object:
    """Undo what JSON does to a transform's memory: keys as text, arrays as lists."""
    if isinstance(value, dict):
        return {int(k) if k.isdigit() else k: _from_plain(v) for k, v in value.items()}
    return np.asarray(value, dtype=float) if isinstance(value, list) else value
