"""Which library a numerical program runs in: JAX, or for the moment NumPy.

Compiling a program takes a second or more, and a fit of a few hundred stations needs a
dozen. So formulas are written against `xnp` and the functions here, and `portable`
runs them in NumPy where that is sooner done. Anywhere else, `xnp` is `jax.numpy`.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import scipy.special

from loosjax.backend.arrays import Array, Scalar, on_cpu
from loosjax.backend.threads import in_threads

S = TypeVar("S")
T = TypeVar("T")

_IN_NUMPY = contextvars.ContextVar("in_numpy", default=False)


def in_numpy() -> bool:
    """Whether `xnp` is NumPy."""
    return _IN_NUMPY.get()


@contextlib.contextmanager
def using_numpy(wanted: bool = True) -> Iterator[None]:
    """Within this, `xnp` is NumPy if `wanted`. As in JAX, a NaN raises no warning."""
    token = _IN_NUMPY.set(wanted)
    try:
        with np.errstate(all="ignore" if wanted else None):
            yield
    finally:
        _IN_NUMPY.reset(token)


class _Library:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if _IN_NUMPY.get() else jnp, name)


if TYPE_CHECKING:
    xnp = jnp
else:
    xnp = _Library()


def erf(x: Array) -> Any:
    """The error function."""
    return scipy.special.erf(x) if in_numpy() else jax.lax.erf(x)


def erfc(x: Array) -> Any:
    """1 − erf(x), accurate for large x."""
    return scipy.special.erfc(x) if in_numpy() else jax.lax.erfc(x)


def gammaln(x: Scalar) -> Any:
    """log Γ(x)."""
    return (
        scipy.special.gammaln(x)
        if in_numpy()
        else jax.lax.lgamma(jnp.asarray(x, float))
    )


def betaln(a: Array, b: Array) -> Any:
    """log B(a, b), which keeps its digits if one argument is huge."""
    special = scipy.special if in_numpy() else jax.scipy.special
    return special.betaln(a, b)


def rsqrt(x: Array) -> Any:
    """1/√x."""
    return x**-0.5 if in_numpy() else jax.lax.rsqrt(x)


def stop_gradient(tree: T) -> T:
    """The same values, which JAX is not to differentiate."""
    return tree if in_numpy() else jax.lax.stop_gradient(tree)


def set_at(array: Array, index: Array | tuple[Array, ...], values: Scalar) -> Array:
    """A copy with other values at some distinct positions."""
    if not in_numpy():
        return jnp.asarray(array).at[index].set(values)
    changed = np.array(array)
    changed[index] = values
    return changed


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """For each of `count` segments, the sum of the rows that belong to it."""
    if not in_numpy():
        return jax.ops.segment_sum(values, segments, count)
    if values.ndim == 1:
        return np.bincount(segments, values, count)
    rows = len(values)
    members = np.ones(rows), segments, np.arange(rows + 1)
    return sp.csc_array(members, shape=(count, rows)) @ values


def each(function: Callable[[S], T], items: S, operations: float = 0.0) -> T:
    """`jax.lax.map`. In NumPy, items of many `operations` each share the cores."""
    if not in_numpy():
        return jax.lax.map(function, items)
    return _joined(np.stack, in_threads(function, _unstacked(items), operations))


def scan(
    step: Callable[[Array, S], tuple[Array, T]],
    start: Array,
    items: S,
    reverse: bool = False,
) -> T:
    """The stacked outputs of `jax.lax.scan`."""
    if not in_numpy():
        return jax.lax.scan(step, start, items, reverse=reverse)[1]
    direction = -1 if reverse else 1
    outputs = []
    for item in _unstacked(items)[::direction]:
        start, output = step(start, item)
        outputs.append(output)
    return _joined(np.stack, outputs[::direction])


def in_batches(function: Callable[[S], T], items: S, numbers: int) -> T:
    """`each`, where one item's work holds about this many `numbers`.

    A batch fills a CPU's cache, or enough of a GPU to keep it busy. NumPy has no
    `vmap`, so there the function is given a batch, with one more axis in front.
    """
    count = len(jax.tree.leaves(items)[0])
    if in_numpy():
        batch = max(2**17 // max(numbers, 1), 1)

        def some(first: int) -> T:
            return function(jax.tree.map(lambda a: a[first : first + batch], items))

        starts = range(0, max(count, 1), batch)
        return _joined(np.concatenate, in_threads(some, starts, np.inf))
    room = 2**19 if on_cpu() else 2**26
    if (batch := min(room // max(numbers, 1), count)) < 2:
        return jax.lax.map(function, items)
    # Padding to whole batches spares a second copy of the program for the remainder.
    rounds = -(-count // batch)
    rows = (
        np.arange(rounds * -(-count // rounds)).clip(max=count - 1).reshape(rounds, -1)
    )
    found = jax.lax.map(jax.vmap(function), jax.tree.map(lambda a: a[rows], items))
    return jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:])[:count], found)


def _unstacked(items: S) -> list[S]:
    leaves, structure = jax.tree.flatten(items)
    return [structure.unflatten(item) for item in zip(*leaves, strict=True)]


def _joined(join: Callable[..., np.ndarray], trees: list[T]) -> T:
    return jax.tree.map(lambda *parts: join(parts), *trees)
