"""Checks on the arrays that users give to a model."""

import sys
from collections import Counter
from typing import Any

import jax
import numpy as np

from loosjax.backend import Array, Float, as_floats, is_traced, namespace
from loosjax.errors import InputError
from loosjax.fields import Randomness, Term

Key = jax.Array | int | np.integer
"""A JAX random key, or a seed."""

NOT_DEFINITE = (
    "The precision or covariance matrix is not positive definite at these parameters, "
    "or too near singular to factorise. Check a field or covariance function of your "
    "own; otherwise use a larger noise_sd, a shorter range or a lower smoothness."
)


def check_response(
    given: object, covariates: Array, term: Term
) -> Float[Array, "replicates sites"]:
    """The data with a row for each replicate. Values are checked unless traced."""
    y = as_floats(given, "y")
    size = covariates.shape[-2]
    is_flat = y.ndim in (1, 2) and y.shape[-1] == size
    if not (y.size and (is_flat or is_on_lattice(given, term))):
        remedy = "Give one value per site, with NaN where it is missing."
        if y.ndim == 2 and y.shape[0] == size:
            remedy = "Transpose it, so that each row is a replicate."
        elif y.ndim > 1 and y.size and y.size % size == 0:
            remedy = f"Flatten each field: y.reshape(-1, {size})."
        raise InputError(
            f"y has shape {y.shape}, but the model needs ({size},) or "
            f"(replicates, {size}). {remedy}"
        )
    y = y.reshape(-1, size)
    if covariates.ndim == 3 and len(covariates) != len(y):
        raise InputError(
            f"y has {len(y):,} replicates, but the covariates have "
            f"{len(covariates):,}. Give a set of covariates for each replicate, or "
            "one matrix for all."
        )
    if not is_traced(y) and (infinite := np.isinf(y)).any():
        replicate, site = np.argwhere(infinite)[0]
        raise InputError(
            f"y has {infinite.sum():,} infinite values (the first in replicate "
            f"{replicate}, at site {site}). Set them to NaN if they are missing."
        )
    return y


def is_on_lattice(y: Any, term: Term) -> bool:
    """Whether y ends in the shape of the term's lattice. Another order is refused."""
    if (grid := term.grid()) is None:
        return False
    times = (term.size // grid.size,) if term.size > grid.size else ()
    wanted = (*times, *grid.shape)
    shape = np.shape(y)
    own = shape[-len(wanted) :]
    if len(shape) > len(wanted) + 1 or Counter(wanted) - Counter(shape):
        return False
    if own != wanted:
        raise InputError(
            f"y has shape {shape}, but the lattice has {wanted}. Transpose it, so that "
            "the replicates come first and the lattice's axes follow in their order."
        )
    axes = getattr(term.field.host_domain(), "axes", ())
    for dim, axis in zip(getattr(y, "dims", ())[::-1], axes[::-1], strict=False):
        labels = np.asarray(y.indexes.get(dim, axis))
        fitting = [
            k for other in axes for k in (other, other[::-1]) if _same(labels, k)
        ]
        if fitting and not _same(labels, axis):
            raise InputError(
                f"y runs along {dim!r} in another place or direction than the lattice "
                "does. Transpose or sort it to match."
            )
    return True


def _same(labels: np.ndarray, axis: np.ndarray) -> bool:
    is_like = labels.shape == axis.shape and labels.dtype.kind in "iuf"
    return is_like and np.allclose(labels, axis, 0, 1e-4 * np.ptp(axis))


def check_covariates(covariates: object, size: int) -> Float[Array, "... sites p"]:
    """The covariates, finite and with `size` rows; no columns if None."""
    if covariates is None:
        return np.zeros((size, 0))
    X = as_floats(covariates, "covariates")
    if X.ndim not in (2, 3) or X.shape[-2] != size:
        raise InputError(
            f"covariates has shape {X.shape}, but the model needs ({size}, p): a row "
            "for each site and a column for each coefficient. Build it with "
            "numpy.column_stack, and include a column of ones for an intercept."
        )
    if not is_traced(X) and (bad := ~np.isfinite(X)).any():
        site, column = np.argwhere(bad)[0][-2:]
        raise InputError(
            f"covariates has {bad.sum():,} NaN or infinite values (the first in column "
            f"{column}, row {site}). Fill them in. To leave such sites out, set y to "
            "NaN there and the covariate to any finite value."
        )
    return X


def check_new_covariates(
    covariates: object, size: int, columns: int, replicates: int, most: int = 0
) -> Float[Array, "... sites p"]:
    """The covariates at `size` new locations, for a model with so many columns.

    It may also be given the `most` that it takes, as in `Specification.inputs`.
    """
    X = check_covariates(covariates, size)
    if X.shape[-1] not in (columns, most or columns) or X.shape[:-2] not in (
        (),
        (replicates,),
    ):
        raise InputError(
            f"The model has {columns} covariates, so predicting needs their values at "
            f"the new locations: covariates of shape ({size}, {columns}), not "
            f"{X.shape}."
        )
    return X


def check_offset(given: object, covariates: Array) -> Float[Array, "... sites"] | None:
    """A finite number for each site, or for each in each replicate."""
    if given is None:
        return None
    offset = as_floats(given, "offset")
    *replicates, size, _ = covariates.shape
    is_aligned = offset.ndim == 1 or replicates in ([], list(offset.shape[:1]))
    if offset.ndim not in (1, 2) or offset.shape[-1] != size or not is_aligned:
        raise InputError(
            f"offset has shape {offset.shape}, but the model needs ({size},), or a row "
            "like that for each replicate."
        )
    if not is_traced(offset) and not np.isfinite(offset).all():
        raise InputError(
            "offset must be finite. Where an exposure is zero, set y to NaN and the "
            "offset to 0."
        )
    return offset


def check_beta(given: object, count: int) -> Float[Array, " coefficients"] | None:
    """The coefficients as a finite vector of length `count`, if any are given."""
    if given is None:
        return None
    beta = as_floats(given, "beta")
    beta = namespace(beta).atleast_1d(beta)
    if beta.shape != (count,):
        raise InputError(
            f"beta has shape {beta.shape}, but there are {count} covariates. Give one "
            "coefficient for each column of `covariates`."
        )
    if not is_traced(beta) and not np.isfinite(beta).all():
        raise InputError("beta must be finite. Leave it out to start from the data.")
    return beta


def check_count(count: object, name: str) -> int:
    """A positive whole number. One beyond 64 bits acts as the largest within them."""
    if type(count) is bool or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"{name} must be 1, 2, 3, …, not {count!r}.")
    return min(int(count), sys.maxsize)


def check_level(level: object) -> float:
    """The level of an interval: a probability strictly between 0 and 1."""
    value = np.nan if isinstance(level, str) else as_floats(level, "level")
    # An interval ends at the quantile (1 + level)/2, which may round to 1.
    if np.ndim(value) or not (value > 0 and (1 + value) / 2 < 1):
        raise InputError(
            f"level is a probability between 0 and 1, such as 0.95, not {level!r}."
        )
    return float(value)


def check_key(key: Key) -> jax.Array:
    """A JAX random key, from one or from a seed."""
    _require_key(key)
    if not isinstance(key, int | np.integer):
        return key
    return jax.random.key((int(key) + 2**63) % 2**64 - 2**63)


def _require_key(key: object) -> None:
    if isinstance(key, int | np.integer):
        return
    if isinstance(key, jax.Array | np.ndarray):
        is_raw = key.dtype == np.uint32 and key.ndim == 1
        if is_raw or jax.numpy.issubdtype(key.dtype, jax.dtypes.prng_key):
            return
    raise InputError(f"key must be a whole number or a JAX key, not {key!r:.80}.")


def seed_of(key: Key) -> list[int]:
    """The numbers in a JAX key, or in the key that a seed would make."""
    _require_key(key)
    if isinstance(key, int | np.integer):
        return list(divmod(int(key) % 2**64, 2**32))
    return np.asarray(jax.random.key_data(key)).tolist()


def require_finite(result: Array, mask: Array | bool = True) -> Array:
    """The result, unless it shows that a factorisation failed."""
    if not is_traced(result, mask) and not np.all(
        np.isfinite(result) | ~np.asarray(mask)
    ):
        raise InputError(NOT_DEFINITE)
    return result


def generator_of(key: Randomness) -> np.random.Generator:
    """A source of random numbers on the host."""
    if isinstance(key, np.random.Generator):
        return key
    if is_traced(key):
        raise InputError("These draws are made on the host. Call this outside jit.")
    return np.random.default_rng(seed_of(key))
