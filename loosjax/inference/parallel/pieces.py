"""Data in pieces. An objective, its derivatives and J are all sums over replicates.

So chunks that are streamed, devices and processes all work alike: each piece gives a
few numbers, and those are added up. Whatever needs a median or a starting value uses a
pilot sample, which does not depend on how the data is split.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from loosjax.backend import Array, ArrayLike, Float, to_host
from loosjax.errors import InputError, NothingScored
from loosjax.inference.parallel.placement import Placement
from loosjax.inference.parallel.samples import read_some
from loosjax.inference.parallel.sharding import (
    Call,
    Part,
    Piece,
    Sharded,
    T,
    shard_nodes,
    shard_replicates,
)
from loosjax.inference.parallel.streams import Stream
from loosjax.models import Model
from loosjax.objectives import Objective

_WHOLE = 2**23
"""Up to this many values are their own pilot sample, and one piece."""
_PILOT = 2**21
_HELD = 2**24
"""The size of a piece that stays in memory, which bounds the temporary arrays."""


class Counts(NamedTuple):
    """How much of the data is scored."""

    observations: int
    replicates: int


class Division(NamedTuple):
    """A pilot sample, which may be all of the data, and how to split the whole."""

    model: Model
    y: Float[Array, "replicates sites"]
    split: "Callable[[Model], Pieces] | None" = None

    def pieces(self, centred: Model) -> "Pieces | None":
        """All of the data less this model's mean, unless the pilot is all of it."""
        return None if self.split is None else self.split(centred)


def divide(
    model: Model, y: ArrayLike | Stream, objective: Objective, placement: Placement
) -> Division:
    """Split the data if the user asked for that, or if it is large."""
    is_whole = objective.is_penalised or not model.family.is_gaussian
    is_whole |= model.offset is not None and model.offset.ndim == 2
    if is_whole and placement.splits:
        raise InputError(
            "REML, priors and families that are not Gaussian need all of the data at "
            "once. Leave out chunk, distributed and all devices but one."
        )
    if not placement.splits:
        y = model.check_response(y)
        if y.size <= _WHOLE or len(y) == 1 or is_whole:
            return Division(model, y)
    data = Stream.of(y, model)

    def split(centred: Model) -> Pieces:
        return Pieces(
            centred.with_covariates(model.covariates), data, objective, placement
        )

    return Division(*_pilot(model, data, placement), split)


def _pilot(model: Model, data: Stream, placement: Placement) -> tuple[Model, Array]:
    """The model and the data for evenly spaced replicates; for all, if they are few."""
    count, size = data.shape
    kept = count if data.size <= _WHOLE else max(_PILOT // size, 1)
    rows = (2 * np.arange(kept) + 1) * count // (2 * kept)
    return model.with_replicates(rows), read_some(data, rows, placement)


class Pieces:
    """This process's share of the data: prepared once, or streamed at every pass."""

    def __init__(
        self, model: Model, data: Stream, objective: Objective, placement: Placement
    ) -> None:
        self.data = data
        self._model = model.for_pieces()
        self._objective = objective
        self._placement = placement
        own = placement.share(len(data))
        devices = max(len(placement.devices), 1)
        most = placement.chunk or max(_HELD // data.shape[1], 1) * devices
        self._width = width = math.ceil(len(own) / math.ceil(len(own) / most))
        self._spans = [
            own[first : first + width] for first in range(0, len(own), width)
        ]
        self._observed: dict[range, int] = {}
        self._counts: Counts | None = None
        self._held = None if placement.chunk else list(self._build())

    @property
    def counts(self) -> Counts:
        """For all processes together. The first pass over the data finds them."""
        return self._counts or self._count([piece.counts for piece in self._pieces()])

    def total(self, call: Call[T]) -> T:
        """The sum of the call over all pieces of all processes."""
        parts, counts = [], []
        for piece in self._pieces():
            parts.append(to_host(piece.run(call)))
            if self._counts is None:
                counts.append(piece.counts)
            del piece  # before the next is read
        if not parts:
            raise NothingScored(
                "This process's share of the data has nothing to score."
            )
        own = jax.tree.map(lambda *terms: np.sum(terms, axis=0), *parts)
        if self._counts is None:
            self._count(counts)
        return self._placement.summed(own)

    def over_data(
        self, function: Callable[[Model, Array], Array], model: Model
    ) -> Array:
        """The sum of a function of the model and the raw data."""
        full = model.with_covariates(self._model.covariates)
        parts = [
            function(
                full.with_replicates(slice(s.start, s.stop)),
                self.data.read(s.start, s.stop),
            )
            for s in self._spans
        ]
        return self._placement.summed(np.sum(parts, axis=0))

    def _count(self, of_pieces: list[np.ndarray]) -> Counts:
        own = np.append(sum(of_pieces, np.zeros(2, int)), sum(self._observed.values()))
        observations, replicates, observed = self._placement.summed(own).tolist()
        self.data.observed = observed
        self._counts = Counts(observations, replicates)
        return self._counts

    def _pieces(self) -> Iterator[Piece | Sharded]:
        return self._build() if self._held is None else iter(self._held)

    def _build(self) -> Iterator[Piece | Sharded]:
        for span in self._spans:
            try:
                yield self._piece(span)
            except NothingScored:
                continue  # such as a stretch of missing days; the count says so

    def _piece(self, span: range) -> Piece | Sharded:
        devices = self._placement.devices
        y = self.data.read(span.start, span.stop)
        self._observed[span] = int(np.count_nonzero(~np.isnan(y)))

        def part(first: int, width: int) -> Part:
            wanted = np.arange(first, first + width)
            rows = wanted.clip(max=len(span) - 1)
            model = self._model.with_replicates(span.start + rows)
            return Part(model, y if width == len(span) else y[rows], wanted < len(span))

        if len(devices) < 2:
            return Piece.of(self._objective, part(0, self._width))
        if len(span) < 2 * len(devices):
            whole = Piece.of(self._objective, part(0, len(span)))
            if (shared := shard_nodes(whole, devices)) is not None:
                return shared
        width = math.ceil(self._width / len(devices))
        parts = [part(k * width, width) for k in range(len(devices))]
        return shard_replicates(self._objective, parts, devices)
