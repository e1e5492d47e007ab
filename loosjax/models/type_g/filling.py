"""Predictions of a Type G field. Given V each is normal, so over V it is a mixture."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from loosjax.backend import (
    Array,
    Bool,
    Float,
    in_threads,
    is_traced,
    require_memory,
    to_host,
)
from loosjax.errors import InputError
from loosjax.models.kriging import NewSites
from loosjax.models.specification import Specification
from loosjax.models.type_g.gibbs import Gibbs
from loosjax.models.type_g.leave_out import type_g
from loosjax.predictive import Mixture
from loosjax.sparse import Projector

_BURN = 40
_THINNING = 2
_APART = 15
"""Joint draws from one chain lie so many sweeps apart."""
_WORK = 300_000
"""The parts of the mixture times the gaps, as far as `_PARTS` allows."""
_PARTS = 80, 1600
_LENGTH = 40
"""The parts that one chain gives."""
_BATCHES = 8
"""The Monte Carlo error comes from the means of at least so many runs of parts."""

_AtTargets = Float[np.ndarray, "replicates targets"]


class Filled(NamedTuple):
    """Predictions, which are normal unless a gap enters them."""

    mean: _AtTargets
    sd: _AtTargets
    error: _AtTargets
    """The Monte Carlo standard error of the mean."""
    is_mixed: Bool[np.ndarray, "replicates targets"]
    mixture: Mixture
    """Those that a gap enters, in order."""

    def quantiles(
        self, scores: Float[np.ndarray, " knots"]
    ) -> Float[np.ndarray, "knots replicates targets"]:
        """Those at these normal scores."""
        found = self.mean + scores[:, None, None] * self.sd
        levels = scipy.special.ndtr(scores).tolist()
        found[:, self.is_mixed] = in_threads(self.mixture.quantile, levels, np.inf)
        return found

    def at(self, wanted: Bool[np.ndarray, "replicates targets"]) -> Mixture:
        """Some of the predictions, in order."""
        shape = len(self.mixture.means), 1
        means, sds = np.tile(self.mean[wanted], shape), np.tile(self.sd[wanted], shape)
        means[:, self.is_mixed[wanted]] = self.mixture.means[:, wanted[self.is_mixed]]
        sds[:, self.is_mixed[wanted]] = self.mixture.sds[:, wanted[self.is_mixed]]
        return Mixture(means, sds)


class _Split(NamedTuple):
    """The targets, as a part that is known and weights on the gaps."""

    errors: Float[np.ndarray, "replicates nodes"]
    known: _AtTargets
    is_mixed: Bool[np.ndarray, "replicates targets"]
    on_gaps: Projector

    @staticmethod
    def of(model: Specification, y: Array, new: NewSites) -> "_Split":
        if is_traced(model, y, new):
            raise InputError(
                "A Type G field is predicted by sampling on the host, which cannot be "
                "traced. Predict outside jit, grad and vmap."
            )
        assert isinstance(new.targets, Projector)
        nodes, weights = new.targets
        errors = np.asarray(y - model.mean())
        gaps = np.isnan(errors)
        known = (new.targets.as_listed(model.size) @ np.nan_to_num(errors).T).T
        is_mixed = np.asarray(gaps[:, nodes].any(axis=2))
        replicate, target = np.nonzero(is_mixed)
        at = replicate[:, None], nodes[target]
        numbers = np.cumsum(gaps).reshape(gaps.shape) - 1
        on_gaps = Projector.of(numbers[at], weights[target] * gaps[at])
        mean = np.asarray(new.design @ model.coefficients() + new.offset)
        return _Split(errors, known + mean, is_mixed, on_gaps)

    @property
    def gaps(self) -> int:
        """How many there are."""
        return int(np.isnan(self.errors).sum())


def fill(
    model: Specification, y: Array, new: NewSites, generator: np.random.Generator
) -> Filled:
    """Predict at the new sites. The fewer the gaps, the more draws are made."""
    split = _Split.of(model, y, new)
    is_mixed = split.is_mixed
    added = np.broadcast_to(new.noise, is_mixed.shape)
    mean, sd, error = split.known.copy(), np.sqrt(added), np.zeros(is_mixed.shape)
    if not (count := int(is_mixed.sum())):
        return Filled(mean, sd, error, is_mixed, Mixture(*np.zeros((2, 1, 0))))
    chains = int(np.clip(_WORK // max(split.gaps, count // 10), *_PARTS)) // _LENGTH
    length = _LENGTH
    if chains * split.gaps > _WORK // 5:  # one long chain needs only one burn-in
        chains, length = 1, chains * _LENGTH
    require_memory(
        6 * chains * length * count,
        f"Sampling {count:,} values of a Type G field",
        "Predict fewer replicates at a time.",
    )
    gibbs = Gibbs(type_g(to_host(model)), split.errors, split.on_gaps, chains)
    sweeps = itertools.islice(gibbs.sweeps(generator, _BURN, _THINNING), length)
    parts = np.stack([sweep[1:] for sweep in sweeps], axis=2).reshape(2, -1, count)
    mixture = Mixture(parts[0] + mean[is_mixed], np.sqrt(parts[1] + added[is_mixed]))
    mean[is_mixed], sd[is_mixed] = mixture.moments()
    batches = chains * next(k for k in (1, 2, 4, 8) if chains * k >= _BATCHES)
    of_batches = mixture.means.reshape(batches, -1, count).mean(axis=1)
    error[is_mixed] = of_batches.std(axis=0, ddof=1) / batches**0.5
    return Filled(mean, sd, error, is_mixed, mixture)


def draw(
    model: Specification,
    y: Array,
    new: NewSites,
    generator: np.random.Generator,
    count: int,
) -> Float[np.ndarray, "count replicates targets"]:
    """Joint draws at the new sites."""
    split = _Split.of(model, y, new)
    noise = generator.standard_normal((count, *split.known.shape))
    drawn = split.known + np.sqrt(new.noise) * noise
    if split.is_mixed.any():
        chains = int(np.clip(_WORK // _LENGTH // split.gaps, 1, count))
        gibbs = Gibbs(type_g(to_host(model)), split.errors, split.on_gaps, chains)
        sweeps = gibbs.sweeps(generator, 2 * _BURN, _APART)
        found = [
            one.draw for one in itertools.islice(sweeps, math.ceil(count / chains))
        ]
        drawn[:, split.is_mixed] += np.vstack(found)[:count]
    return drawn
