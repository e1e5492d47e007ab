"""Noise and groups, which data give for each value and a model takes for each site."""

from collections.abc import Iterator

import jax
import numpy as np

from loosjax.building.choices import Choices
from loosjax.data.observations import Observations
from loosjax.data.remarks import option
from loosjax.errors import InputError
from loosjax.inference import Placement
from loosjax.objectives import Groups, Holdout


def has_noise(found: Observations, choices: Choices) -> bool:
    """Whether the noise's sd or weight is read from the data, or is fixed."""
    return found.noise_sd is not None or "noise_sd" in choices.fixed


def noise(found: Observations, choices: Choices) -> np.ndarray | float | None:
    """The known sd at each site, or the fixed one, or None to estimate it."""
    if found.noise_sd is None or found.encoding.weights:
        return choices.fixed.get("noise_sd")
    if "noise_sd" in choices.fixed:
        raise InputError("noise_sd is both fixed and read from the data. Choose one.")
    sd = _by_site(found, found.noise_sd, "The noise sd", choices.placement)
    return np.where(np.isnan(sd), np.nanmax(sd), sd)  # never observed, so never used


def holdout(found: Observations, choices: Choices) -> Holdout | None:
    """The data's groups, or else the holdout that was given."""
    if found.groups is None:
        return choices.holdout
    if choices.holdout is not None:
        raise InputError(f"{option('group')} is a holdout itself. Give only one.")
    codes = _by_site(found, found.groups, "The group", choices.placement)
    alone = len(found.group_labels) + np.arange(len(codes))
    labels = np.where(np.isnan(codes), alone, codes)
    return Groups(np.tile(labels, found.shape[0]) if choices.is_linked else labels)


def spans(count: int, placement: Placement) -> Iterator[slice]:
    """This process's share of `count` replicates, a chunk at a time."""
    own = placement.share(count)
    step = placement.chunk or len(own)
    return (slice(first, min(first + step, own.stop)) for first in own[::step])


def _by_site(
    found: Observations, values: np.ndarray, what: str, placement: Placement
) -> np.ndarray:
    """The one value that each site has where it is observed, or NaN if it never is."""
    low = high = np.full(found.shape[1], np.nan)
    for span in spans(found.shape[0], placement):
        y = found.read_y(span.start, span.stop) if placement.is_lazy else found.y
        seen = np.where(np.isnan(y), np.nan, values[span])
        low = np.fmin(low, np.fmin.reduce(seen))
        high = np.fmax(high, np.fmax.reduce(seen))
    if placement.distributed:  # each fills its own column, so the sum gathers them
        ends = np.zeros((2, jax.process_count(), len(low)))
        ends[:, jax.process_index()] = low, high
        lows, highs = placement.summed(ends)
        low = np.fmin.reduce(lows)
        high = np.fmax.reduce(highs)
    if (differs := high > low).any():
        site = int(differs.argmax())
        replicate = int((values[:, site] == high[site]).argmax())
        raise InputError(
            f"{what} must be the same for a site in every replicate, but differs at "
            f"{found.layout.locate(replicate, site)}. Give each site one value, or fit "
            f"one replicate with {option('select')}."
        )
    return low
