"""Labels for the sites and the replicates of a fit."""

import ast
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from loosjax.building.problem import Problem
from loosjax.data.formulas.inverse import Inverse
from loosjax.data.meaning.space import Space
from loosjax.data.meaning.times import Replicates
from loosjax.data.origin import nodes
from loosjax.domains import Lattice, SphereDomain
from loosjax.families import Other
from loosjax.models import Model


@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """Labels for the sites and replicates of any fit, even one of bare arrays."""

    space: Space
    points: np.ndarray
    """(sites, coordinates), with no columns if the sites lie nowhere."""
    replicates: Replicates
    response: str = "y"
    units: str = ""
    ids: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    """The column of areas, if there is one."""
    inverse: Inverse | None = None
    """The way back to the response's own units, if the formula transforms it."""
    own_name: str = ""
    own_units: str = ""
    shapes: tuple[bytes, ...] = ()
    """These three are as in `Observations`."""
    region: bytes = b""
    corners: np.ndarray | None = None

    @staticmethod
    def of(problem: Problem, sites: int) -> "Places":
        """The data's own labels for this many sites, or else the model's."""
        if (origin := problem.origin) is None:
            labels = tuple(map(str, range(len(problem.y))))
            name = "replicate" if len(labels) > 1 else ""
            inverse, response = _of_link(problem.model, ast.Name("y"))
            places = Places(*_of_model(problem.model), Replicates(name, labels))
            if inverse is None:
                return places
            return dataclasses.replace(
                places, response=response % "y", inverse=inverse, own_name="y"
            )
        fitted = origin.encoding
        points = origin.points
        if points is None and origin.axes:
            points = nodes(origin.axes)
        formula = fitted.design.formula
        inverse = Inverse.of(formula.left)
        response, units = fitted.response, fitted.units
        if has_link(problem.model):
            inverse, response = _of_link(problem.model, formula.left)
            response, units = response % fitted.response, ""
        own_name = "" if inverse is None else formula.spell(inverse.own)
        return Places(
            fitted.space,
            np.zeros((sites, 0)) if points is None else points,
            fitted.replicates,
            response,
            units,
            {fitted.id: origin.ids} if fitted.id else {},
            inverse,
            own_name,
            fitted.variable_units.get(own_name, ""),
            origin.shapes,
            origin.region,
            origin.corners,
        )

    def frame(self, replicate: np.ndarray | None, site: np.ndarray) -> pd.DataFrame:
        """A row of labels for each pair of a replicate and a site."""
        columns: dict[str, Any] = {}
        if self.replicates.name and replicate is not None:
            labels = np.array(self.replicates.labels, dtype=object)
            numbered = labels.tolist() == list(map(str, range(len(labels))))
            columns[self.replicates.name] = replicate if numbered else labels[replicate]
        columns |= {name: np.array(ids)[site] for name, ids in self.ids.items()}
        columns |= dict(zip(self.space.names, self.points[site].T, strict=True))
        if not (self.ids or self.space.names):
            columns["site"] = site
        return pd.DataFrame(columns)


def has_link(model: Model) -> bool:
    """Whether the linear predictor is on another scale than the values."""
    return isinstance(model.family, Other) and model.family.link != "identity"


def _of_link(model: Model, own: ast.expr) -> tuple[Inverse | None, str]:
    """The link's inverse, and the predictor's name with %s for the response's."""
    if not isinstance(family := model.family, Other) or not has_link(model):
        return None, "%s"
    return Inverse.of_link(family.link, own), f"{family.link}(%s)"


def _of_model(model: Model) -> tuple[Space, np.ndarray]:
    """The coordinates of a fit of arrays, which are named s1, s2 and so on."""
    field = model.term.field
    domain = field.host_domain()
    points = model.term.site_locations()
    if points is None or model.term.points() is None:
        return Space(), np.zeros((model.size, 0))
    points = np.asarray(points).reshape(model.size, -1)
    count = points.shape[1]
    directions = (*"xyz", *(f"z{k}" for k in range(3, count)))[:count]
    # As in an image, a lattice's last axis runs across. A sphere has latitude first.
    if isinstance(domain, Lattice) or (isinstance(domain, SphereDomain) and count == 2):
        directions = directions[::-1]
    elif field.linked_times() is not None and len(model.markov_field.parts()) == 1:
        # Time comes first, and is drawn last.
        directions = (directions[-1], *directions[:-1])
    names = tuple(f"s{k + 1}" for k in range(count))
    return Space(names, ("",) * count, directions), points
