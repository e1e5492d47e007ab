"""What single observations do to the estimates.

A change in the data changes the summed score's gradient by ΔG, and so the estimates by
−K⁻¹ΔG. ΔG is exact: it holds the observation's own term and those that it predicts.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.sparse as sp

from loosjax.backend import Array, ArrayLike, as_floats, compiled
from loosjax.errors import InputError
from loosjax.inference.constraints import Names
from loosjax.inference.uncertainty.sandwich import assemble
from loosjax.inference.uncertainty.setting import Setting, untangled
from loosjax.models import Model, Prepared, require_model
from loosjax.objectives import (
    Holdout,
    Objective,
    ScoreArgument,
    derivatives,
    objective_of,
    slopes,
)
from loosjax.sparse import Pattern

_BATCH = 1_000_000
"""How many values are scored at once."""
_MOST = 2e9
"""How many values in all may be scored: some minutes of work."""


def influence(
    model: Model,
    y: ArrayLike,
    score: ScoreArgument = "root",
    *,
    sites: ArrayLike | None = None,
    holdout: Holdout | None = None,
    c: float | None = None,
    fixed: Names = (),
) -> dict[str, Array]:
    """Each observation's effect on each estimate, to first order.

    That is the estimate less what it would be if the observation equalled its
    leave-one-out prediction. `model` should be fitted to y, with the same `score`,
    `holdout`, `c` and `fixed`. The keys are those of `godambe`, such as "log_tau", and
    each value is shaped like y: NaN where y is, and outside `sites` if that lists some.
    """
    model, M = untangled(_with_gaussian_family(model), fixed)
    setting = Setting.of_data(model, y, objective_of(score, c, holdout), fixed)
    names = setting.names
    data = setting.model.check_response(y)
    predicted = np.asarray(setting.model.loo(data)[0])
    wanted = ~np.isnan(data).all(axis=0)
    if sites is not None:
        wanted &= np.isin(
            np.arange(model.size), _check_positions(sites, model.size, "sites")
        )
    links = setting.observed and setting.observed.surface.prepared.links
    pattern = links.between_sites if links else None
    local = pattern is not None
    # Sites that share no term can be changed in the same pass.
    colours = np.arange(model.size) if pattern is None else _colours(pattern)
    used = np.unique(colours[wanted])
    if len(used) * data.size > _MOST:
        raise InputError(
            f"The influence of {wanted.sum():,} sites would score "
            f"{len(used) * data.size:,} values. Name a few in sites=, such as the "
            "suspects."
        )

    def changed(k: int) -> Array:
        return np.where(colours == used[k], predicted, data)

    effects = np.full((len(names), *data.shape), np.nan)
    for k, effect in enumerate(_effects(setting, data, changed, len(used), local)):
        chosen = wanted & (colours == used[k])
        effects[:, :, chosen] = -(effect[:, :, chosen] if local else effect)
    effects = np.tensordot(M, effects, 1)
    effects[:, np.isnan(data)] = np.nan
    return dict(zip(names, effects.reshape(-1, *np.shape(y)), strict=True))


def influence_curve(
    model: Model,
    y: ArrayLike,
    sizes: ArrayLike,
    score: ScoreArgument = "root",
    *,
    site: int,
    replicate: int = 0,
    holdout: Holdout | None = None,
    c: float | None = None,
    fixed: Names = (),
) -> dict[str, Array]:
    """The change in each estimate when each of `sizes` is added to one observation.

    It grows as the score does: quadratically for the log score and the likelihood,
    linearly for the root score, and not beyond a bound for the rCRPS. The other
    arguments and the keys are as in `influence`.
    """
    model, M = untangled(_with_gaussian_family(model), fixed)
    setting = Setting.of_data(model, y, objective_of(score, c, holdout), fixed)
    names = setting.names
    data = setting.model.check_response(y)
    added = as_floats(sizes, "sizes")
    site = _check_position(site, model.size, "site")
    replicate = _check_position(replicate, len(data), "replicate")
    if not np.isfinite(added + data[replicate, site]).all() or not added.size:
        raise InputError(
            "sizes must be finite, and the observation must not be missing."
        )
    spike = np.zeros_like(data)
    spike[replicate, site] = 1

    def changed(k: int) -> Array:
        return data + added.ravel()[k] * spike

    effects = _effects(setting, data, changed, added.size, False)
    curves = M @ np.stack([effect[:, replicate, 0] for effect in effects], axis=1)
    return dict(zip(names, curves.reshape(-1, *added.shape), strict=True))


def _with_gaussian_family(model: Model) -> Model:
    if not require_model(model).family.is_gaussian:
        raise InputError(
            "Influence moves a value by any amount, and needs the Gaussian family. "
            "Look at the suspects, and fit again without them."
        )
    return model


def _effects(
    setting: Setting,
    data: Array,
    changed: Callable[[int], Array],
    count: int,
    local: bool,
) -> Iterator[Array]:
    """−K⁻¹ΔG for each changed data set, by replicate, and by site if `local`."""
    model, objective, free, _, observed = setting
    assert observed is not None
    names = setting.names
    theta = model.layout().vector()
    K = observed.total(derivatives)[2][free][:, free]
    if not np.isfinite(assemble(-K, K, names, "", "").covariance).all():
        raise InputError(
            "The score is flat along some parameter (K is singular), so an effect on "
            "it has no size. Name what the data does not determine in `fixed`."
        )
    directions = -np.linalg.inv(K) @ np.eye(len(free))[free]
    copies = max(min(_BATCH // data.size, count), 1)
    model = model.with_replicates(np.tile(np.arange(len(data)), copies + 1))
    for first in range(0, count, copies):
        batch = [changed(min(k, count - 1)) for k in range(first, first + copies)]
        y = np.concatenate([data, *batch])
        near = objective.prepare(model, y).near(model, free)
        found = np.asarray(_summed(model, near, objective, theta, directions, local))
        found = found.reshape(len(names), copies + 1, len(data), -1)
        for k in range(min(copies, count - first)):
            yield found[:, k + 1] - found[:, 0]


@compiled
def _summed(
    model: Model,
    near: Prepared,
    objective: Objective,
    theta: Array,
    directions: Array,
    local: bool,
) -> Array:
    """Along each direction, the slopes of the terms that a site enters, or of all."""

    def along(direction: Array) -> Array:
        g = slopes(model, near, objective, theta, direction)
        summed = near.neighbour_sum(model, g) if local else g.sum(0, keepdims=True)
        return summed.T

    return jax.lax.map(along, directions)


def _colours(pattern: Pattern) -> Array:
    """A colour for each node, such that no two of one colour share a neighbour."""
    graph = pattern.scipy(np.ones(len(pattern.columns)))
    reach = sp.csr_array(graph @ graph)
    colours = np.full(pattern.shape[0], -1)
    for node in range(len(colours)):
        taken = set(
            colours[reach.indices[reach.indptr[node] : reach.indptr[node + 1]]].tolist()
        )
        colours[node] = next(k for k in range(len(taken) + 1) if k not in taken)
    return colours


def _check_position(position: int, size: int, name: str) -> int:
    if (value := _check_positions(position, size, name)).size != 1:
        raise InputError(f"{name} must be one number, not {position!r}.")
    return int(value.item())


def _check_positions(positions: ArrayLike, size: int, name: str) -> Array:
    if not np.isin(values := as_floats(positions, name), np.arange(size)).all():
        raise InputError(f"{name} must be counted from 0 to {size - 1}.")
    return values
