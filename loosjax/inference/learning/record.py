"""What is known of the weights that a fit has learned."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from loosjax.inference.learning.lesson import Gain


class Learning(NamedTuple):
    """Without a `gain`, nothing was learned, and the field is as it was."""

    asked: tuple[str, ...]
    """The names of the surfaces, or of a user's own weights."""
    by_replicates: bool
    """Whether replicates were held out, and not tiles."""
    gain: Gain | None = None
    weights: int = 0
    effective: float | None = None
    """The trace of the smoother, if the weights have a penalty."""
    errors: Mapping[str, np.ndarray] = MappingProxyType({})
    """For each learned surface, the standard error of its logarithm at the nodes."""
    broad: Mapping[str, np.ndarray] = MappingProxyType({})
    """If some of a grid's nodes have no data at all: the surfaces without the detail
    that replicates added, which is how they are at such nodes."""
