"""What a fit has learned, in words and as a table."""

from typing import TYPE_CHECKING

import numpy as np

from loosjax.building.problem import Problem
from loosjax.errors import InputError
from loosjax.fields import ROWS, Matern
from loosjax.inference import Learning

if TYPE_CHECKING:
    import pandas as pd


def line(learning: Learning | None) -> str:
    """The summary's words. They are empty if there was nothing to learn."""
    if learning is None:
        return ""
    judge = "replicates" if learning.by_replicates else "tiles"
    are_surfaces = learning.effective is not None or not learning.weights
    if learning.gain is None:
        kept = "stays stationary" if are_surfaces else "keeps the weights that it had"
        return f"Nothing, since held-out {judge} showed no gain. The field {kept}."
    said = _listed(list(learning.errors or learning.asked))
    said += f", by {learning.weights:,} weights"
    if learning.effective is not None:
        said += f" ({learning.effective:,.0f} effective)"
    before = "the stationary fit" if are_surfaces else "the first weights"
    said += (
        f". On held-out {judge}, against {before}, the log score changes by "
        f"{learning.gain.log:+.3f} and the CRPS by {-learning.gain.crps:+.1%}."
    )
    if learning.gain.log < -0.02:
        said += (
            " So the usual errors are smaller, but some are far beyond their sd, as "
            "with outliers or many zeros. Do not trust the intervals where it is small."
        )
    if are_surfaces and (
        flat := [k for k in learning.asked if k not in learning.errors]
    ):
        said += f" There was no gain from {_listed(flat).lower()}."
    return f"{said} The standard errors take the weights as known."


def to_json(learning: Learning) -> dict[str, object]:
    """The record without its arrays, as a saved fit holds it and `--json` prints it."""
    return {
        "asked": learning.asked,
        "held_out": "replicates" if learning.by_replicates else "tiles",
        "gain": learning.gain and learning.gain._asdict(),
        "weights": learning.weights,
        "effective_weights": learning.effective,
    }


def at_sites(problem: Problem) -> dict[str, np.ndarray]:
    """The columns of `Result.surfaces`, with a value for each of the model's sites."""
    model = problem.model
    field = model.term.field
    if not isinstance(field, Matern) or not (field.surfaces or problem.learning):
        raise InputError(
            "The field is the same everywhere. Fit it with learn=('spread', "
            "'direction'), or --learn spread,direction."
        )
    projector = model.term.targets().scipy(field.size)  # pyright: ignore[reportAttributeAccessIssue]
    surfaces = field.surfaces
    ones = np.ones(field.size)
    spread, reach = (
        np.exp(projector @ np.log(surfaces.get(name, ones)))
        for name in ("spread", "range")
    )
    found = {"spread": spread}
    if field.sd is not None and field.range is not None:
        found["sd"] = float(field.sd) * spread * reach**field.nu
        found["range"] = float(field.range) * reach
    if "direction" in surfaces:
        a, b = (projector @ surfaces["direction"]).T
        found["ratio"] = np.exp(np.hypot(a, b))
        found["angle"] = np.degrees(np.arctan2(b, a)) / 2 % 180
    errors = problem.learning.errors if problem.learning else {}
    for name in filter(errors.__contains__, ROWS):
        found[f"log_{'ratio' if name == 'direction' else name}_se"] = (
            projector @ errors[name]
        )
    return found


def table(problem: Problem) -> "pd.DataFrame":
    """Those columns, after the sites' labels."""
    from loosjax.results.view import View  # pandas is slow to import

    view = View(problem)
    columns = at_sites(problem)
    frame = view.places.frame(None, np.arange(view.size))
    return frame.assign(
        **{f"{k}_fit" if k in frame else k: v for k, v in columns.items()}
    )


def _listed(names: list[str]) -> str:
    joined = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return f"The {joined}"
