"""A fitted model in the terms of its data, which predictions and plots keep to."""

import functools
from collections.abc import Iterator

import numpy as np

from loosjax.backend import Bool, Float, Int
from loosjax.building.problem import Problem
from loosjax.domains import Domain, SphereDomain
from loosjax.errors import InputError
from loosjax.results.labelling import Places


class View:
    """The translation between the data's replicates and columns, and the model's.

    They differ in three ways, and only for a formula. A field that links the replicates
    holds them all in one long vector, a sphere wants the latitude first, and a curved
    grid is unfolded. For any other model the translation changes nothing.

    Attributes:
        times: Each replicate's time, if the model holds them in one vector.
        flipped: Whether the model takes the coordinates in the opposite order.
        count: The number of the data's replicates.
        size: The number of sites in each.
        covariates: (sites, p), or (replicates, sites, p) if they vary. They are the
            model's `inputs`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = model = problem.model
        self.origin = origin = problem.origin
        self._domains = model.term.field.spatial_domains()
        self.times = None if origin is None else model.term.field.linked_times()
        self.flipped = (
            origin is not None
            and any(isinstance(domain, SphereDomain) for domain in self._domains)
            and origin.encoding.space.directions[0] == "x"
        )
        self.count = len(problem.y)
        self.size = model.size
        self.covariates = np.asarray(model.inputs())
        if self.times is not None:
            self.count = len(self.times)
            self.size //= self.count
            X = self.covariates.reshape(self.count, self.size, -1)
            self.covariates = X[0] if (X[0] == X).all() else X

    @functools.cached_property
    def y(self) -> Float[np.ndarray, "replicates sites"]:
        """All of the data. A stream is read at the first use."""
        return np.asarray(self.problem.y).reshape(self.count, self.size)

    @functools.cached_property
    def places(self) -> Places:
        """The labels of the sites and the replicates."""
        return Places.of(self.problem, self.size)

    def place(self, points: np.ndarray) -> np.ndarray:
        """Points as the spatial field takes them."""
        if self.origin is not None and self.origin.unfolding is not None:
            return self.origin.unfolding(points)
        return points[:, ::-1] if self.flipped else points

    def locations(
        self,
        replicates: Int[np.ndarray, " points"],
        points: Float[np.ndarray, "points axes"],
    ) -> Float[np.ndarray, "points _"]:
        """Locations as the model takes them, for points that each have a replicate."""
        if self.times is None:
            return self.place(points)
        if (replicates < 0).any():
            raise InputError(
                "This field links the replicates, so it predicts only at those that "
                "were fitted. To forecast, add later times with missing values, and "
                "refit."
            )
        return np.column_stack([self.times[replicates], self.place(points)])

    def is_inside(
        self, points: Float[np.ndarray, "points axes"]
    ) -> Bool[np.ndarray, " points"]:
        """Which points lie in the domain of every part of the field."""
        inside = np.ones(len(points), dtype=bool)
        for domain, own in self.in_domains(points):
            inside &= domain.interpolation(own)[2]
        return inside

    def in_domains(self, points: np.ndarray) -> Iterator[tuple[Domain, np.ndarray]]:
        """The domain of each part of the field, and the points as it takes them."""
        width = self.model.term.location_width() - (self.times is not None)
        for domain in self._domains if len(points) else ():
            # Any coordinates that a part does not have, such as a time, come first.
            yield domain, self.place(points)[:, width - domain.nodes.shape[1] :]

    def loo(self) -> Float[np.ndarray, "2 replicates sites"]:
        """The mean and the sd of each value, given all the others."""
        found = self.model.loo(self.y.reshape(-1, self.model.size))
        return np.array(found).reshape(2, *self.y.shape)
