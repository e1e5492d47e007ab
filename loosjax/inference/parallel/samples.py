"""Some of the replicates, which are the same however the data is read."""

import numpy as np

from loosjax.backend import Array, Float, Int
from loosjax.inference.parallel.placement import Placement
from loosjax.inference.parallel.streams import Stream


def evenly(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    """Up to `most` of the numbers below `count`, in no step with any cycle."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def read_some(
    y: Array | Stream, chosen: Int[np.ndarray, " chosen"], placement: Placement
) -> Float[np.ndarray, "chosen sites"]:
    """Every process gets all of them, and reads only its own."""
    if not isinstance(y, Stream):
        return np.asarray(y)[chosen]
    own = placement.share(len(y))
    values = np.zeros((len(chosen), y.shape[1]))
    if len(chosen) == len(y):
        values[own.start : own.stop] = y.read(own.start, own.stop)
    else:
        for row in np.flatnonzero(np.isin(chosen, own)):
            values[row] = y.read(chosen[row], chosen[row] + 1)
    return placement.summed(values)
