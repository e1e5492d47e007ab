"""Arrays and public objects as JSON, and back.

An object is stored as its public class's name and its constructor's arguments. Those
are kept from release to release, and the constructor checks them again on loading.
"""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from loosjax import __version__
from loosjax.domains import Graph, Lattice, Mesh, SphereLattice, SphereMesh
from loosjax.errors import InputError
from loosjax.fields import (
    AR1,
    CAR,
    Diffusion,
    FractionalMatern,
    Grouped,
    Matern,
    MaternCovariance,
    Mixed,
    NoField,
    PointMatern,
    Replicated,
    Smooth,
    Sum,
    TwoRangeMatern,
    TypeG,
)
from loosjax.models import Dense, Direct, Latent
from loosjax.objectives import Blocks, Buffer, Groups, Nearest
from loosjax.results.saved import kinds
from loosjax.results.saved.archive import Unreadable
from loosjax.results.saved.budget import Budget

Decode = Callable[[object], Any]
"""`decode`, for the arrays of one file."""

_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for family in (
        (Graph, Lattice, Mesh, SphereLattice, SphereMesh),
        (CAR, FractionalMatern, Matern, MaternCovariance, Sum, TwoRangeMatern),
        (AR1, Diffusion, PointMatern, Replicated, TypeG),
        (Grouped, Mixed, NoField, Smooth),
        (Dense, Direct, Latent),
        (Blocks, Buffer, Groups, Nearest),
    )
    for kind in family
}
"""All that a saved fit can name, and so all that loading one can call."""


class Encoder:
    """Turns values into JSON, and collects their arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: object) -> object:
        """A JSON value. Its dictionaries are tagged by their keys."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else self(np.array(value))
        if isinstance(value, np.ndarray | jax.Array):
            return self._array(np.asarray(value))
        if isinstance(value, list | tuple):
            items = [self(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"dict": {key: self(item) for key, item in value.items()}}
        if isinstance(value, sp.sparray | sp.spmatrix):
            rows: Any = sp.csr_array(value)
            parts = [self(part) for part in (rows.data, rows.indices, rows.indptr)]
            return {"csr": parts, "shape": [int(size) for size in rows.shape]}
        return self._object(value)

    def _array(self, array: np.ndarray) -> object:
        if array.dtype.kind not in "biufU":
            return self(array.tolist())
        if array.dtype.kind == "f" and not array.ndim and np.isfinite(array):
            return float(array)
        self.arrays.append(array)
        return {"array": len(self.arrays) - 1}

    def _object(self, value: Any) -> object:
        name = getattr(value, "__name__", type(value).__name__)
        if _CLASSES.get(type(value).__name__) is not type(value):
            raise InputError(
                f"This fit cannot be saved, since it uses {name}, and the file holds "
                "no code: only the classes of loosjax itself. Keep result.params, and "
                "build the model from them."
            )
        arguments = {key: self(item) for key, item in value.arguments().items()}
        return {"class": name, "arguments": arguments}


def decode(
    saved: object, array: Callable[[int], np.ndarray], budget: Budget | None = None
) -> Any:
    """The inverse of an `Encoder`. `array` reads an array by its number.

    Without a budget, the objects are taken to describe no data.
    """
    budget = budget or Budget(0, may_be_sparse=False)
    inner = functools.partial(decode, array=array, budget=budget)
    if isinstance(saved, list):
        return [inner(item) for item in saved]
    if not isinstance(saved, dict):
        return saved
    if "array" in saved:
        return array(saved["array"])
    if "tuple" in saved:
        return tuple(inner(saved["tuple"]))
    if "dict" in saved:
        return {key: inner(item) for key, item in saved["dict"].items()}
    if "csr" in saved:
        return _sparse(inner(saved["csr"]), saved["shape"])
    if (kind := _CLASSES.get(saved["class"])) is None:
        raise _too_new(f"the class {saved['class']!r:.80}")
    arguments = inner({"dict": saved["arguments"]})
    positional = arguments.pop("*", ())
    signature = inspect.signature(kind.__init__)
    known = signature.parameters
    if not any(p.kind is p.VAR_KEYWORD for p in known.values()):
        for name in arguments.keys() - known.keys():
            raise _too_new(f"the argument {name!r:.80} of {kind.__name__}")
        kinds.require("solver" not in arguments, "it names a solver")
    budget.admit(kind, signature.bind(None, *positional, **arguments).arguments)
    return kind(*positional, **arguments)


def _sparse(parts: list[object], shape: list[int]) -> sp.csr_array:
    """A matrix whose indices are checked, since SciPy's compiled code trusts them."""
    data, indices, starts = (
        kinds.array(part, kind, (None,), "a matrix's entries")
        for part, kind in zip(parts, ("biuf", "i", "i"), strict=True)
    )
    kinds.require(
        (starts[1:] >= starts[:-1]).all() and starts[-1] == len(data),
        "a matrix's rows do not match its entries",
    )
    matrix = sp.csr_array((data, indices, starts), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix


def strict(value: object) -> Any:
    """The value in the types of JSON, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _too_new(what: str) -> InputError:
    return Unreadable(
        f"The saved fit uses {what}, which loosjax {__version__} lacks. If a "
        "newer release wrote it, upgrade: pip install --upgrade loosjax"
    )
