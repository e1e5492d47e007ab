"""Time against the number of nodes and of replicates, for each kind of fit."""

import warnings
from pathlib import Path

import numpy as np

from benchmarks import simulate
from benchmarks.harness import first_and_compiled, isolated

SIDES, REPLICATES = (32, 64, 128), (4, 16, 64)
KINDS = ("leave-one-out", "blocks", "likelihood", "latent")


def one(kind: str, side: int, replicates: int) -> dict:
    """A fit, and its standard errors."""
    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)
    shape = (side, side)
    y, grid = simulate.fields(shape, replicates), lj.Lattice(*simulate.axes(shape))
    model = lj.Direct(lj.Matern(grid))
    options = {"blocks": {"holdout": lj.Blocks(64)}, "likelihood": {"score": kind}}.get(
        kind, {}
    )
    if kind == "latent":
        model = lj.Latent(model.field, grid.nodes)
        y += 0.5 * np.random.default_rng(1).normal(size=y.shape)
    times, result = first_and_compiled(
        lambda: lj.fit(model, y, progress=False, **options), 1
    )
    errors, _ = first_and_compiled(lambda: lj.godambe(result.model, y, **options).J, 1)
    return times | {f"godambe_{name}": value for name, value in errors.items()}


def run() -> dict:
    """Measure."""
    sizes = [(side, REPLICATES[1]) for side in SIDES]
    sizes += [(SIDES[1], count) for count in REPLICATES[::2]]
    return {
        f"{kind}, {side**2} × {count}": {
            "kind": kind,
            "nodes": side**2,
            "replicates": count,
        }
        | isolated(one, kind, side, count)
        for kind in KINDS
        for side, count in sizes
    }


def plot(found: dict, path: Path) -> None:
    """Compiled time against each size, with the other held."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    held = {
        "nodes": ("replicates", REPLICATES[1]),
        "replicates": ("nodes", SIDES[1] ** 2),
    }
    for axes, (along, (other, value)) in zip(
        figure.subplots(1, 2, sharey=True), held.items(), strict=True
    ):
        for kind in KINDS:
            rows = [
                r for r in found.values() if r.get("kind") == kind and r[other] == value
            ]
            axes.loglog(
                *zip(*sorted((r[along], r["compiled_s"]) for r in rows), strict=True),
                "o-",
                label=kind,
            )
        ticks = REPLICATES if along == "replicates" else [side**2 for side in SIDES]
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.set_xticks([], minor=True)
        axes.set(xlabel=f"{along} (with {value:,} {other})")
    figure.axes[0].set(ylabel="seconds for a compiled fit")
    figure.axes[0].legend(frameon=False)
    figure.suptitle(found["machine"]["device"], fontsize="medium")
    figure.savefig(path, dpi=150)
