"""The estimates with their names and intervals, and tests of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from loosjax.errors import InputError, unknown
from loosjax.families import PREFIX
from loosjax.inference import Uncertainty, WaldTest, wald_test
from loosjax.parameters import Entry

if TYPE_CHECKING:
    import pandas as pd


def label_of(entry: Entry, names: tuple[str, ...]) -> str:
    """A coefficient's covariate, from `names`, or another quantity's own label."""
    if entry.name == f"{PREFIX}beta":
        return f"{PREFIX}{names[entry.position or 0]}"
    return names[entry.position or 0] if entry.is_coefficient else entry.label


def intervals(found: Uncertainty, level: float) -> dict[str, np.ndarray]:
    """Each quantity's lower and upper end, along a last axis."""
    ends = zip(*(row.interval(level) for row in found.rows), strict=True)
    lower, upper = (found.by_name(list(side)) for side in ends)
    return {name: np.stack([lower[name], upper[name]], axis=-1) for name in lower}


def to_frame(
    found: Uncertainty, names: tuple[str, ...], level: float
) -> "pd.DataFrame":
    """A row for each quantity."""
    import pandas as pd  # slow to import

    columns = ["estimate", "standard_error", "lower", "upper", "z", "p_value", "note"]
    rows = [
        (r.estimate, r.standard_error, *r.interval(level), r.z, r.p_value, r.note)
        for r in found.rows
    ]
    index = pd.Index(
        [label_of(row.entry, names) for row in found.rows], name="parameter"
    )
    return pd.DataFrame(rows, index, columns)


def jointly_zero(
    found: Uncertainty, names: tuple[str, ...], wanted: str | Sequence[str]
) -> WaldTest:
    """The test for the named coefficients, or for all those of a named term."""
    known: dict[str, list[int]] = {}
    for k, row in enumerate(found.rows):
        if not row.entry.parameter.positive:
            label = label_of(row.entry, names)
            for name in dict.fromkeys((label, _term(label), row.entry.label)):
                known.setdefault(name, []).append(k)
    chosen: set[int] = set()
    for name in [wanted] if isinstance(wanted, str) else wanted:
        if name not in known:
            raise unknown("coefficient", name, known)
        chosen.update(known[name])
    if not (positions := sorted(chosen)):
        raise InputError("Name at least one coefficient to test.")
    for row in (found.rows[k] for k in positions):
        if np.isnan(row.above_zero):
            raise InputError(
                f"Zero is at or beyond the limits of {label_of(row.entry, names)}, "
                "where a Wald test does not hold. Look at its interval instead."
            )
        if np.isnan(row.scaled_error):
            raise InputError(
                f"{label_of(row.entry, names)} has no standard error ({row.note}), so "
                "it cannot be tested. Leave it out."
            )
    return wald_test(
        np.array([found.rows[k].above_zero for k in positions]),
        found.covariance[np.ix_(positions, positions)],
        found.rows[0].replicates,
    )


def _term(label: str) -> str:
    """The term that a column belongs to: "soil[clay]:depth" gives "soil:depth"."""
    return ":".join(part.partition("[")[0] for part in label.split(":"))
