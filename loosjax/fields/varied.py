"""A fitted Matérn field, as a function of changes to its surfaces."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from loosjax.fields.matern import Matern, isotropic_weights, local_of
from loosjax.fields.maths.anisotropy import Anisotropy
from loosjax.fields.maths.energy import Energy
from loosjax.fields.maths.surfaces import Logs, spanning, surfaces_of
from loosjax.sparse import Pattern


class Varied:
    """All on the host. `pattern` holds Q's entries, whatever the surfaces."""

    def __init__(self, field: Matern) -> None:
        self._field = field
        local = local_of(field)
        self._given = local.logs(field.size)
        self._names = list(local.surfaces)
        self._direction = np.zeros((4, 1))
        if is_anisotropic := "ratio" in field.quantities():
            self._direction[2:, 0] = Anisotropy.of(field.ratio, field.angle).vector
        directed = is_anisotropic or "direction" in (*field.learn, *self._names)
        self._energy = Energy(field.host_domain(), field.alpha, directed, local.barrier)
        self._weights = isotropic_weights(field)
        self.pattern = Pattern.of(self._energy.pattern())

    def linearise(
        self, change: Logs
    ) -> tuple[sp.csr_array, Callable[[sp.csr_array], Logs]]:
        """As `Energy.linearise`."""
        return self._energy.linearise(
            self._given + self._direction + change, self._weights
        )

    def surfaces(self, change: Logs, names: Collection[str]) -> dict[str, np.ndarray]:
        """The field's `surfaces`, with the named ones changed."""
        logs = self._given + self._direction + change
        return surfaces_of(logs, dict.fromkeys([*self._names, *names]))

    def field(self, change: Logs, names: Collection[str]) -> Matern:
        """The field that has those surfaces, and nothing left to learn."""
        return with_surfaces(self._field, self.surfaces(change, names))

    @staticmethod
    def unfitted(learned: Matern, given: Matern) -> Matern:
        """The `learned` field, with the parameters of the one that was `given`."""
        names = ("_values", "_anisotropy")
        return learned.with_attributes({name: getattr(given, name) for name in names})


def with_surfaces(field: Matern, surfaces: Mapping[str, np.ndarray]) -> Matern:
    """The field with these in place of its own, and nothing left to learn."""
    arguments: dict[str, Any] = field.arguments() | {"learn": (), "surfaces": surfaces}
    if "direction" in surfaces:
        arguments |= {"anisotropic": False, "ratio": None, "angle": None}
    return type(field)(**arguments)


def blind_to(field: Matern, hidden: np.ndarray) -> Matern:
    """The field with the surfaces that it would have, had these nodes no data."""
    local = local_of(field)
    around = np.asarray(field.links() @ hidden) > 0
    logs = spanning(local.logs(field.size), field.host_domain(), around)
    return with_surfaces(field, surfaces_of(logs, local.surfaces))


def with_surfaces_to_learn(field: object) -> list[Matern]:
    """Such fields within this one, which may be one of them."""
    parts = jax.tree.leaves(field, is_leaf=lambda part: isinstance(part, Matern))
    return [part for part in parts if isinstance(part, Matern) and part.learn]
