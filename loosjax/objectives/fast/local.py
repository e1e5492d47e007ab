"""An objective's derivatives at one θ, in NumPy.

Once the data is prepared, the parameters enter only through a few weights w(θ) and β.
The objective's derivatives in (w, β) are exact. Those of w, a cheap and smooth function
that touches no data, are taken by differences, and the chain rule joins the two.
"""

import abc
from typing import Protocol

import numpy as np

from loosjax.backend import Array, Derivatives, Float, differentiate, using_numpy
from loosjax.models import Specification


class Differentiates(Protocol):
    """Whatever gives a sum's derivatives at one θ."""

    def derivatives(self) -> Derivatives:
        """The sum, with its derivatives in θ."""
        ...


class Local(abc.ABC):
    """A subclass says what the weights are, and how the sum depends on them.

    Attributes:
        beta: The coefficients in θ.
        inner: The weights, with their derivatives in the other parameters.
        jacobian: The derivative of (w, β) in θ, with a row for each number of θ.
    """

    def __init__(self, model: Specification, theta: Array) -> None:
        self.model = model
        self.theta = theta = np.asarray(theta)
        layout = model.layout()
        self.beta = theta[layout.of_mean]
        self._axes = np.eye(len(theta))[:, ~layout.of_mean]
        with using_numpy():
            self.inner = differentiate(
                lambda change: self.weights(theta + self._axes @ change),
                np.asarray(layout.units())[~layout.of_mean],
            )
        self.jacobian = np.hstack([self._axes @ self.inner.gradient, layout.mean_axes])

    @abc.abstractmethod
    def weights(self, theta: np.ndarray) -> np.ndarray:
        """w(θ)."""

    @abc.abstractmethod
    def partials(self) -> Derivatives:
        """The sum, with its derivatives in (w, β)."""

    def derivatives(self) -> Derivatives:
        """The sum, with its derivatives in θ."""
        with using_numpy():
            value, gradient, hessian = self.partials()
            bending = self.inner.hessian @ gradient[: len(self.inner.value)]
            hessian = self.jacobian @ hessian @ self.jacobian.T
            hessian += self._axes @ bending @ self._axes.T
            return Derivatives(value, self.jacobian @ gradient, hessian)


class LocalTerms(Local):
    """For a sum with a term for each observation."""

    @abc.abstractmethod
    def slopes(
        self, direction: Float[Array, " size"]
    ) -> Float[np.ndarray, "sites replicates"]:
        """Each term's derivative along a direction in θ."""
