"""The satellite data of Heaton et al. (2019), beside GPBoost.

Takes a CSV file with columns Lon, Lat, MaskTemp and TrueTemp, longitude fastest. Models
are chosen on the training cells alone: the clouds are flipped in three ways to hide
more, and the lowest CRPS there wins. TrueTemp only scores the winners.
"""

import functools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.harness import isolated, seconds

COARSE = 20
"""How many cells lie between the nodes of the long-range field."""


class Candidate(NamedTuple):
    """A model with a linear trend and no noise, and the way that it is fitted."""

    score: str
    alpha: float = 2
    two_scales: bool = False
    ratio: float = 1
    """By how much the short scale is stretched after the fit."""

    def __str__(self) -> str:
        return (
            f"two scales, ratio {self.ratio}" if self.two_scales else f"α {self.alpha}"
        )


CANDIDATES = (
    *(Candidate("likelihood", alpha) for alpha in (1, 1.25, 1.5, 2)),
    *(Candidate("likelihood", 2, True, ratio) for ratio in (1, 1.5, 2, 3)),
    *(Candidate("root", alpha) for alpha in (1.25, 1.5, 2)),
)


class Image:
    """The training cells, and the fits that candidates share."""

    def __init__(self, axes: list[np.ndarray], y: np.ndarray) -> None:
        import loosjax as lj

        warnings.simplefilter("ignore", lj.FitWarning)
        self.grid, self.y = lj.Lattice(*axes), y
        nodes = self.grid.nodes
        self.X = np.column_stack([np.ones(len(y)), nodes - nodes.mean(axis=0)])

    def fit(self, candidate: Candidate) -> Any:
        """The fitted model."""
        import loosjax as lj

        if not candidate.two_scales:
            model = lj.Direct(lj.Matern(self.grid, alpha=candidate.alpha), self.X)
            holdout = lj.Blocks(64) if candidate.score == "root" else None
            return self._fitted(model, candidate.score, holdout=holdout)
        model = self._two_scales
        if candidate.ratio == 1:
            return model
        short = model.field["short"]
        sizes = {"range": short.range, "sd": short.sd, "ratio": candidate.ratio}
        stretched = lj.Matern(self.grid, angle=self._angle, **sizes)
        field = lj.Sum(short=stretched, long=model.field["long"])
        return lj.Latent(field, self.grid.nodes, self.X, model.beta, noise_sd=0)

    @functools.cached_property
    def _two_scales(self) -> Any:
        import loosjax as lj

        axes = (np.linspace(a[0], a[-1], 1 + len(a) // COARSE) for a in self.grid.axes)
        field = lj.Sum(short=lj.Matern(self.grid), long=lj.Matern(lj.Lattice(*axes)))
        model = lj.Latent(field, self.grid.nodes, self.X, noise_sd=0)
        return self._fitted(model, "likelihood")

    @functools.cached_property
    def _angle(self) -> float:
        """From leave-one-out. The range is too few cells for its ratio to be of use."""
        import loosjax as lj

        model = lj.Direct(lj.Matern(self.grid, anisotropic=True), self.X)
        return self._fitted(model, "root").field.angle

    def _fitted(self, model: Any, score: str, **options: Any) -> Any:
        import loosjax as lj

        return lj.fit(model, self.y, score, progress=False, **options).model


def validate(axes: list[np.ndarray], y: np.ndarray) -> dict:
    """Each candidate's CRPS on hidden training cells."""
    image, clouds = Image(axes, y), np.isnan(y).reshape(len(axes[0]), -1)
    flipped = [np.flip(clouds, axis) for axis in (0, 1, (0, 1))]
    hidden = (flipped & ~clouds).reshape(3, -1)
    truth, found = np.tile(y, (3, 1))[hidden], {}
    for candidate in CANDIDATES:
        mean, sd = image.fit(candidate).predict(np.where(hidden, np.nan, y))
        measures = peers.measures(truth, mean[hidden], sd[hidden])
        found[f"{candidate.score}, {candidate}"] = measures["crps"]
    return found


def final(
    axes: list[np.ndarray], y: np.ndarray, truth: np.ndarray, candidate: Candidate
) -> dict:
    """Fit and predict, compiling included."""
    time, found = seconds(lambda: Image(axes, y).fit(candidate).predict(y))
    test = np.isnan(y) & ~np.isnan(truth)
    measures = peers.measures(*(np.asarray(a)[test] for a in (truth, *found)))
    return {"model": str(candidate), "total_s": time} | measures


def run(path: Path) -> dict:
    """Measure, and form the ratios."""
    table = pd.read_csv(path)
    y, truth = table["MaskTemp"].to_numpy(), table["TrueTemp"].to_numpy()
    points = table[["Lon", "Lat"]].to_numpy()
    width = int((table["Lat"] == table["Lat"][0]).sum())
    axes = [points[::width, 1], points[:width, 0]]
    time, crps = seconds(lambda: isolated(validate, axes, y))
    found = {}
    for score in ("root", "likelihood"):
        own = (candidate for candidate in CANDIDATES if candidate.score == score)
        best = min(own, key=lambda candidate: crps[f"{candidate.score}, {candidate}"])
        found[score] = isolated(final, axes, y, truth, best)
    X = np.column_stack([np.ones(len(y)), points - points.mean(axis=0)])
    seen = ~np.isnan(y)
    sets = [(points[k], X[k], truth[k]) for k in (seen, ~seen & ~np.isnan(truth))]
    peer = isolated(peers.gpboost, *sets, 0.5)
    ratios = {
        f"{score}: time over GPBoost's": own["total_s"] / peer["total_s"]
        for score, own in found.items()
    }
    choice = crps | {"total_s": time}
    return {"validation CRPS": choice, **found, "GPBoost": peer, "ratios": ratios}
