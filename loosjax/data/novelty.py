"""How new data differ from those that were fitted."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Int

from loosjax.data.meaning.labels import Column, Role
from loosjax.data.meaning.times import Replicates
from loosjax.data.meaning.units import differ
from loosjax.data.observations import Encoding
from loosjax.data.remarks import Remarks
from loosjax.errors import some


def roles_in(
    fitted: Encoding, is_held: Callable[[str], bool], remarks: Remarks
) -> dict[str, Role]:
    """The variables to read from new data, which may lack an offset's or a group's."""
    design = fitted.design
    lacking = {name for name in design.formula.optional if not is_held(name)}
    for term in (*design.formula.offsets, *design.formula.effects):
        if lacking & {name for name, _ in term.uses}:
            taken = "zero" if term.kind == "offset" else "a new one, with its whole sd"
            remarks.note(
                f"The new data lack {design.formula.name_of(term)}, so it is {taken}."
            )
    return {name: role for name, role in design.roles.items() if name not in lacking}


def check_covariates(
    fitted: Encoding,
    columns: Mapping[str, Column],
    units: Mapping[str, str],
    remarks: Remarks,
) -> None:
    """Warn of other units, and of values far outside those of the fit."""
    for name, unit in units.items():
        before = fitted.variable_units.get(name, unit)
        if differ(before, unit):
            remarks.warn(
                f"{name!r} is in {unit} here, but was in {before} in the fit. It was "
                "not converted."
            )
    for name, (low, high) in fitted.design.ranges.items():
        if name in fitted.design.formula.optional:  # any exposure may be asked for
            continue
        values = np.asarray(columns[name])
        margin = (high - low) / 2
        if ((values < low - margin) | (values > high + margin)).any():
            remarks.warn(
                f"{name!r} runs from {np.nanmin(values):g} to {np.nanmax(values):g} "
                f"here, far outside the fit's {low:g} to {high:g}. Check its units."
            )


def match_replicates(
    fitted: Encoding, new: Replicates, remarks: Remarks
) -> Int[np.ndarray, " replicates"]:
    """The position of each new replicate among the fit's, or -1."""
    midnight = "T00:00:00"
    known = {
        label.removesuffix(midnight): k
        for k, label in enumerate(fitted.replicates.labels)
    }
    found = [known.get(label.removesuffix(midnight), -1) for label in new.labels]
    if unseen := [label for label, k in zip(new.labels, found, strict=True) if k < 0]:
        remarks.warn(f"The fit has no data for {new.name} {some(unseen)}.")
    return np.array(found, dtype=int)
