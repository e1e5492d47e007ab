"""The data that weights are learned from, and the part of it that is held out."""

import copy
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Array, Bool, can_use_numpy, using_numpy
from loosjax.domains import nearest
from loosjax.fields import MarkovField, MarkovTerm
from loosjax.inference.anomalies.screening import Screen
from loosjax.inference.learning.evidence import (
    AtNodes,
    Evidence,
    ThroughNoise,
    has_neighbours,
)
from loosjax.inference.learning.losses import loss_like
from loosjax.inference.parallel.placement import Placement
from loosjax.inference.parallel.samples import evenly, read_some
from loosjax.inference.parallel.streams import Stream
from loosjax.inference.plan import Plan
from loosjax.models import Model, scorable
from loosjax.objectives import SCORES
from loosjax.solvers import by_pattern
from loosjax.sparse import Pattern, bisect

_MOST_VALUES = 2**23
_FEWEST_REPLICATES = 4
"""With fewer, tiles are held out."""
_RUNS = 24
"""Replicates are held out in runs, since those that follow each other may be alike."""
_TILE = 64
_TILE_OF_STATIONS = 12
_FEWEST_TILES = 24
_ENOUGH_SCORED = 0.7
"""If gaps leave a smaller share of the values to score, they are filled by draws."""
_FEWEST_SCORED = 2000
_FEW_PATTERNS = 4
_MOST_PATTERNS = 16
_LEAST_NOISE = 0.02
"""In leave-one-out sds. Less would cost the gradient its digits."""


class Parts(NamedTuple):
    """The evidence that is learned from, that which is held out, and both."""

    train: Evidence
    held_out: Evidence
    whole: Evidence


class Gain(NamedTuple):
    """How much better one model predicts the held-out values than another."""

    log: float
    crps: float
    """The share by which it falls."""


class Lesson:
    """Some replicates of the data, with the model that was first fitted to them.

    Attributes:
        by_replicates: Whether replicates are held out, and not tiles. Replicates may
            share a pattern, so only tiles can speak for places that have no data.
        is_surrounded: Which sites have data at all of their neighbours, at some time.
        is_filled: Whether gaps are filled by draws, which depend on the model.
        is_starved: Whether a direct fit would score too few values beside the gaps.
        held: The parameters that the user fixed or bounded.
    """

    def __init__(
        self,
        model: Model,
        y: Array | Stream,
        plan: Plan,
        placement: Placement,
        pattern: Pattern,
    ) -> None:
        loss = loss_like(plan.objective)
        self.held = plan.constraints.names
        self.has_noise = bool(model.family.parameters()) and "noise_sd" not in self.held
        self._term = cast(MarkovTerm, model.term)
        self.projector = self._term.projector().scipy(pattern.shape[0])
        chosen = evenly(len(y), max(_MOST_VALUES // model.size, 1))
        values = read_some(y, chosen, placement)
        if loss.is_robust:  # one gross value spoils the predictions all around it
            points = model.term.points()
            screen = Screen(values, None if points is None else np.asarray(points))
            values = np.where(screen.passes(values), values, np.nan)
        kept = np.flatnonzero(~np.isnan(values).all(axis=1))
        self.is_filled = self.is_starved = False
        if not model.term.at_nodes:
            usable, self.is_filled = _among_noisy_gaps(~np.isnan(values[kept]))
            kept = kept[usable]
        self.y = values[kept]
        self._loss = loss
        self._pattern = pattern
        self.model = model.with_replicates(chosen[kept])
        seen = ~np.isnan(self.y)
        self._scored = seen & scorable(model)
        self.is_gridded = model.term.at_nodes or model.term.grid() is not None
        self.is_surrounded = self.sites
        if self.is_gridded:
            ever = np.asarray(seen.any(axis=0))
            self.is_surrounded = has_neighbours(ever[:, None], pattern)[:, 0]
        if model.term.at_nodes:
            self._allow_for_gaps(seen, len(chosen) / len(y))
        self._hold_out(self.is_gridded and len(self.y) >= _FEWEST_REPLICATES)
        self._least_noise = 0.0
        if not model.term.at_nodes:
            sd = self.model.with_replicates(np.arange(1)).loo(self.y[:1])[1]
            self._least_noise = _LEAST_NOISE * float(np.nanmedian(sd))

    def _allow_for_gaps(self, seen: np.ndarray, share: float) -> None:
        """Those of a direct model, of whose replicates the lesson has this share."""
        complete = has_neighbours(seen.T, self._pattern).T
        most = max((seen & self.is_surrounded).sum(), seen.sum() / 2)
        self.is_filled = bool(complete.sum() < _ENOUGH_SCORED * most)
        whole = self._scored & complete
        fewest = min(_FEWEST_SCORED * share, self._scored.sum() / 4)
        self.is_starved = bool(whole.sum() < fewest)
        if not self.is_filled:
            self._scored = whole

    def by_tiles(self) -> "Lesson":
        """The same data, with tiles held out."""
        other = copy.copy(self)
        other._hold_out(by_replicates=False)  # noqa: SLF001 (it is one of this class)
        return other

    def _hold_out(self, by_replicates: bool) -> None:
        self.by_replicates = by_replicates
        self._train, self._held_out = self._split()

    @property
    def can_judge(self) -> bool:
        """Whether there are values on both sides."""
        return all(
            (self._scored & side).any() for side in (self._train, self._held_out)
        )

    @property
    def sure(self) -> float:
        """The z beyond which a gain is no chance. On a grid, near errors are alike."""
        return 4.5 if self.is_gridded else 3.5

    @property
    def sites(self) -> Bool[np.ndarray, " sites"]:
        """Those that are scored in some replicate."""
        return np.asarray(self._scored.any(axis=0))

    def noise(self, change: float) -> tuple[np.ndarray, float]:
        """The noise's sd after a change to its logarithm, and how much it follows."""
        own = np.asarray(self.model.family.sd) * np.exp(change)
        sd = np.hypot(own, self._least_noise)
        return sd, float(own / sd) ** 2 if self.has_noise else 0.0

    def model_with(self, field: MarkovField, change: float) -> Model:
        """The model with another field, and such a change to its noise."""
        model = self.model.with_field(field)
        if not (self.has_noise and change):
            return model
        return model.with_values({"noise_sd": self.noise(change)[0]})

    def parts(self, model: Callable[[], Model], seed: int) -> Parts:
        """The evidence, with any gaps filled by a draw from this model."""
        y = self._filled(model(), seed) if self.is_filled else self.y
        residuals = y - np.asarray(self.model.mean())
        # Draws are learned from too, or else the field would be free to disown them.
        taught = ~np.isnan(y) & scorable(self.model) if self.is_filled else self._scored
        marks = taught & self._train, self._scored & self._held_out, taught
        return Parts(*(self._evidence(residuals, scored) for scored in marks))

    def gain(self, model: Model, held_out: Evidence) -> Gain:
        """That of this model over the first, by leaving one out."""

        def scores(model: Model) -> list[float]:
            error, sd = self._errors(model, held_out)
            return [float(SCORES[k](error, sd, error).mean()) for k in ("log", "crps")]

        before, after = scores(self.model), scores(model)
        return Gain(after[0] - before[0], 1 - after[1] / before[1])

    def _errors(self, model: Model, held_out: Evidence) -> list[np.ndarray]:
        """Those of the held-out values, and their sds."""
        if not self.is_filled:
            field = cast(MarkovField, model.term.field)
            with using_numpy(can_use_numpy(model)):
                entries = np.asarray(field.entries()), field.positions()
            Q = sp.csr_array(entries, shape=self._pattern.shape)
            noise = np.hypot(model.family.sd, self._least_noise)
            found = np.broadcast_arrays(*held_out.errors(Q, noise))
            return [part[held_out.scored] for part in found]
        # Draws would favour the model that they came from, so gaps are integrated out.
        scored = self._scored & self._held_out
        rows = np.flatnonzero(scored.any(axis=1))
        rows = rows[evenly(len(rows), max(_FEW_PATTERNS, 2**17 // model.size))]
        mean, sd = map(np.asarray, model.with_replicates(rows).loo(self.y[rows]))
        return [part[scored[rows]] for part in (self.y[rows] - mean, sd)]

    def _evidence(self, residuals: np.ndarray, scored: np.ndarray) -> Evidence:
        rows = scored.any(axis=1)
        given = residuals[rows].T, scored[rows].T, self._loss, self._pattern
        term = self._term
        if term.at_nodes:
            return AtNodes(*given)
        return ThroughNoise(*given, (term.projector(), term.field.coordinates()))

    def _filled(self, model: Model, seed: int) -> np.ndarray:
        generator = np.random.default_rng([seed])
        drawn = model.simulated_conditional(generator, self.y, (None, None, True), 1)[0]
        wanted = np.isnan(self.y)
        if not model.term.at_nodes:
            wanted &= ~wanted.all(axis=0)
        return np.where(wanted, drawn, self.y)

    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        """Which values are learned from, and which are held out."""
        if self.by_replicates:
            count = len(self.y)
            run = np.arange(count) * min(_RUNS, count) // count
            held_out = run[:, None] % 3 == 1
            return ~held_out, held_out
        sites = np.flatnonzero(self.sites)
        train, held_out = np.zeros((2, self.model.size), dtype=bool)
        if len(sites) < 2 * _FEWEST_TILES:
            return train, held_out
        points = self.model.term.points()
        points = sites[:, None] * 1.0 if points is None else np.asarray(points)[sites]
        size = _TILE if self.is_gridded else _TILE_OF_STATIONS
        tiles = max(len(sites) // size, _FEWEST_TILES)
        # Consecutive tiles lie together, so every third gives an even spread.
        is_out = bisect(points, tiles) % 3 == 1
        train[sites] = ~is_out
        if self.is_gridded and len(sites) >= _TILE * _FEWEST_TILES / 2:
            # The errors of neighbours are alike, so a tile's edge is left out of both.
            is_out = (
                is_out[nearest(points, points, range(1, 6))[1]].all(axis=1) & is_out
            )
        held_out[sites] = is_out
        return train, held_out


def _among_noisy_gaps(seen: np.ndarray) -> tuple[np.ndarray, bool]:
    """The replicates to use, and whether their gaps are to be filled."""
    groups = by_pattern(seen)
    if len(groups) <= _FEW_PATTERNS:
        return np.arange(len(seen)), False
    if seen[:, seen.any(axis=0)].mean() > 0.5:
        return np.arange(len(seen)), True
    # Each pattern of gaps costs factorisations of its own.
    some = [groups[k] for k in evenly(len(groups), _MOST_PATTERNS)]
    return np.sort(np.concatenate(some)), False
