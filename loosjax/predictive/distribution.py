"""What scores, residuals and intervals need to know of any prediction."""

import abc

from loosjax.backend import Array, Float, Scalar

Each = Float[Array, " values"]


class Predictive(abc.ABC):
    """For each of some values y, the distribution of X − y, where X predicts y."""

    @abc.abstractmethod
    def moments(self) -> tuple[Each, Each]:
        """The mean and the sd."""

    @abc.abstractmethod
    def log_density(self) -> Each:
        """That of X, at y."""

    @abc.abstractmethod
    def hyvarinen(self) -> Each:
        """−ℓ″ − ℓ′²/2, where ℓ is that log density."""

    @abc.abstractmethod
    def distances(self, cap: Scalar | None = None) -> tuple[Each, Each]:
        """E|X − y| and E|X − X′|, with each distance cut off at the `cap`."""

    @abc.abstractmethod
    def normal_score(self) -> Each:
        """Φ⁻¹ of P(X ≤ y), which is standard normal if X is calibrated. On the host."""

    @abc.abstractmethod
    def quantile(self, probability: float) -> Each:
        """The value that X − y stays below with this probability. On the host."""
