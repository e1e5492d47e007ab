"""Suspect observations, in the user's own terms."""

import numpy as np
import pandas as pd

from loosjax.building.problem import Problem
from loosjax.data.layouts import TableLayout
from loosjax.inference import suspects
from loosjax.results.view import View


def suspect_table(problem: Problem, count: int) -> pd.DataFrame:
    """A row for each of at most `count` suspects, worst first."""
    view = View(problem)
    found = suspects(problem.model, problem.y, count)
    flat = np.array([s.replicate * problem.model.size + s.site for s in found], int)
    replicate, site = np.divmod(flat, view.size)
    frame = view.places.frame(replicate, site)
    added: dict[str, np.ndarray] = {"site": site}
    if view.origin and (numbers := view.origin.row_numbers) is not None:
        added = {"row": numbers[replicate % len(numbers), site], **added}
        layout = view.origin.layout
        if isinstance(layout, TableLayout) and layout.table.lines is None:
            frame.index = layout.table.frame.index[added["row"] - 1]
    for name in ("value", "predicted", "z"):
        added[name] = np.array([getattr(suspect, name) for suspect in found], float)
    if problem.means is not None:
        for name in ("value", "predicted"):
            added[name] += problem.means.values[replicate, site]
    added["disturbs"] = np.array([len(suspect.disturbs) for suspect in found], int)
    if not frame.columns.difference(["site", "replicate"]).size:
        frame = frame.drop(columns="site", errors="ignore")
    for name, values in added.items():
        frame[f"{name}_fit" if name in frame else name] = values
    return frame
