"""What a Matérn field is like at each node: its spread, its range and its direction."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from loosjax.backend import Bool, Float, as_floats
from loosjax.domains import Barrier, Domain
from loosjax.errors import InputError, unknown
from loosjax.sparse import definite_solver

ROWS = {"spread": [0], "range": [1], "direction": [2, 3]}
"""Where each surface lies among the four rows of `Logs`."""

Logs = Float[np.ndarray, "4 nodes"]
"""The logarithms of the spread and the range, and the two parts of the direction."""


class Local(NamedTuple):
    """The `surfaces` and the `barrier` of a field, checked."""

    surfaces: dict[str, np.ndarray]
    barrier: Barrier | None

    @staticmethod
    def of(surfaces: object, barrier: object, domain: Domain) -> "Local | None":
        """None if the field is the same everywhere."""
        found = Local(
            _check_surfaces(surfaces, domain.size), Barrier.of(barrier, domain)
        )
        return found if found.surfaces or found.barrier is not None else None

    def logs(self, size: int) -> Logs:
        """All of the surfaces. One that was not given is zero."""
        logs = np.zeros((4, size))
        for name, values in self.surfaces.items():
            logs[ROWS[name]] = values.T if name == "direction" else np.log(values)
        return logs

    def arguments(self) -> dict[str, object]:
        """Only those that are set, so that an older release opens any other field."""
        given: dict[str, object] = {"surfaces": self.surfaces} if self.surfaces else {}
        if self.barrier is not None:
            given["barrier"] = self.barrier.segments
        return given


def surfaces_of(logs: Logs, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The inverse of `Local.logs`, for the surfaces of these names."""
    return {
        name: logs[2:].T.copy() if name == "direction" else np.exp(logs[ROWS[name][0]])
        for name in names
    }


def spanning(logs: Logs, domain: Domain, inside: Bool[np.ndarray, " nodes"]) -> Logs:
    """The surfaces, drawn harmonically across the nodes `inside` from the others."""
    if inside.all() or not inside.any():
        return logs
    G = domain.host_stiffness()[inside]
    found = logs.copy()
    pull = G[:, ~inside] @ logs[:, ~inside].T
    found[:, inside] = -definite_solver(G[:, inside])(pull).T
    return found


def check_learn(learn: object) -> tuple[str, ...]:
    """The names in the argument `learn`, in a fixed order."""
    if learn is None or learn is False:
        return ()
    if learn is True:
        return "spread", "direction"
    if isinstance(learn, str):
        learn = [name.strip() for name in learn.split(",")]
    names = list(learn) if isinstance(learn, Iterable) else [learn]
    for name in names:
        if not isinstance(name, str) or name not in ROWS:
            raise unknown("surface to learn", name, ROWS)
    return tuple(name for name in ROWS if name in names)


def mixture(
    spread: Float[np.ndarray, " nodes"], domain: Domain
) -> tuple[np.ndarray, np.ndarray]:
    """Distances, and what the spread multiplies a robust variogram by at each.

    A difference across a distance feels the mean variance of a block of that size. A
    robust mean square of many such is near their geometric mean.
    """
    some = slice(None, None, 1 + domain.size // 20_011)
    points = domain.coordinates()[some]
    variance = spread[some] ** 2
    distances = np.geomspace(float(domain.spacing) / 2, float(domain.diameter), 10)
    factors = []
    for distance in distances:
        cells = np.floor((points - points.min(axis=0)) / (2 * distance))
        keys = cells @ (cells.max() + 1) ** np.arange(cells.shape[1])
        block = np.unique(keys, return_inverse=True)[1]
        means = np.bincount(block, variance) / np.bincount(block)
        factors.append(np.exp(np.log(means)[block].mean()))
    return distances, np.array(factors)


def _check_surfaces(given: object, size: int) -> dict[str, np.ndarray]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            "surfaces must be a dict, such as {'spread': a factor for each node}. To "
            "estimate them, use learn."
        )
    found = {}
    for name in check_learn(list(given)):
        values = np.array(as_floats(given[name], f"The {name} surface"))
        shape = (size, 2) if name == "direction" else (size,)
        if values.shape != shape:
            raise InputError(
                f"The {name} surface has shape {values.shape}, and needs {shape}. "
                "Evaluate it at domain.nodes."
            )
        if name == "direction" and not (np.abs(values) < 20).all():
            raise InputError(
                "The direction surface must be finite, with log(ratio) times the "
                "cosine and the sine of twice the angle in each row."
            )
        if name != "direction" and not ((values > 0) & np.isfinite(values)).all():
            raise InputError(
                f"The {name} surface is a factor, and must be positive and finite. "
                "Give 1 where it changes nothing."
            )
        found[name] = values
    return found
