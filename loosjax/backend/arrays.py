"""Code that runs in NumPy on concrete values and in JAX on traced ones.

Outside `jit`, JAX compiles every small operation on first use, which would cost a fit
more than its arithmetic. So the small algebra around the objective (starting values,
Newton steps) is written once against `namespace`, `while_loop` and `cond`. `fit` runs
it in NumPy, where it can be interrupted and report progress; `estimator` traces it.
The objective itself is a program, which runs in one library throughout: see `modes`.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from loosjax.errors import InputError

if TYPE_CHECKING:
    Array = jax.Array | np.ndarray
else:  # NumPy gives a scalar where JAX gives an array of no dimensions
    Array = jax.Array | np.ndarray | np.number | np.bool_

Scalar = Array | np.number | np.bool_ | float
"""One number, concrete or traced."""
ArrayLike = Array | npt.ArrayLike
"""Numbers as a user gives them, before `as_floats`."""

T = TypeVar("T")

jax.config.update("jax_enable_x64", True)


def is_traced(*trees: object) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore[reportAttributeAccessIssue]


def namespace(*trees: object) -> Any:
    """`jax.numpy` if any leaf is traced, else `numpy`."""
    return jnp if is_traced(trees) else np


def to_host(tree: T) -> T:
    """The tree with NumPy arrays in place of concrete JAX arrays."""

    def fetch(leaf: object) -> object:
        concrete = isinstance(leaf, jax.Array) and not is_traced(leaf)
        return np.asarray(leaf) if concrete else leaf

    return jax.tree.map(fetch, tree)


def as_jax(array: Array) -> jax.Array:
    """A result as users get it. Unlike `jnp.asarray`, this never compiles."""
    return array if isinstance(array, jax.Array) else jax.device_put(array)


def as_floats(value: object, name: str) -> Array:
    """`value` as a float64 array, with NaN for masked entries."""
    if isinstance(value, list | tuple | jax.Array) and is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float, copy=False)
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of real numbers ({error}). "
            "Convert it with numpy.asarray(..., dtype=float)."
        ) from None


def aligned(shape: tuple[int, ...]) -> Array:
    """An empty array of floats that JAX can use on a CPU without copying it."""
    room = np.empty((size := math.prod(shape)) + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + size].reshape(shape)


def select(flag: Scalar, if_true: T, if_false: T) -> T:
    """One of two trees of the same structure."""
    if not is_traced(flag):
        return if_true if flag else if_false
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def cond(flag: Scalar, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`jax.lax.cond`, or Python's `if` on a concrete flag."""
    if is_traced(flag):
        return jax.lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def while_loop(proceed: Callable[[T], Scalar], body: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`, or Python's `while` as long as the state is concrete."""
    while not is_traced(state, flag := proceed(state)):
        if not flag:
            return state
        state = body(state)
    return jax.lax.while_loop(proceed, body, state)


def unbatched(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """A LAPACK function of one matrix that on a CPU takes a batch one at a time.

    A batched call waits for the thread pool from within that pool, so as many of them
    at once as there are cores never return. A loop is as fast.
    """

    @jax.custom_batching.custom_vmap
    def one(matrix: Array) -> T:
        return function(matrix)

    @one.def_vmap
    def _(size: int, batched: list[bool], matrices: Array) -> tuple[T, Any]:
        # Under jacfwd, it may be only a tangent that has a batch.
        result = many(matrices) if batched[0] else function(matrices)
        return result, jax.tree.map(lambda _: batched[0], result)

    def many(matrices: Array) -> T:
        if matrices.ndim == 2:
            return one(matrices)
        if len(matrices) == 1:
            return jax.tree.map(lambda part: part[None], many(matrices[0]))
        return jax.lax.platform_dependent(
            matrices, cpu=lambda batch: jax.lax.map(many, batch), default=function
        )

    return many


def eigh(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues and eigenvectors, with no derivative."""
    if not is_traced(matrix):
        return np.linalg.eigh(matrix)
    return unbatched(lambda a: tuple(jnp.linalg.eigh(a)))(jax.lax.stop_gradient(matrix))  # pyright: ignore


def on_cpu() -> bool:
    """Whether the default device is a CPU."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def resident(tree: T) -> T:
    """The tree with its arrays on an accelerator, so that no call copies them there."""
    if on_cpu() or is_traced(tree):
        return tree
    return jax.tree.map(
        lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, tree
    )
