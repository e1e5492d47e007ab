"""A Type G field by SciPy's NIG distribution, dense algebra and adaptive quadrature."""

import numpy as np
import scipy.integrate
import scipy.special
import scipy.stats

from tests import oracles


def noise(h, tails, skew):
    """The distribution of s e + γh is SciPy's, in these parameters."""
    s = np.sqrt(1 + skew**2 * tails)
    delta = h / np.sqrt(tails)
    a = np.sqrt(1 / tails + skew**2)
    return scipy.stats.norminvgauss(a * delta, skew * delta, -skew * h / s, delta / s)


def log_noise(e, h, tails, skew):
    """The textbook formula, whose logarithm SciPy's own would lose in the tails."""
    s = np.sqrt(1 + skew**2 * tails)
    delta, a, u = h / np.sqrt(tails), np.sqrt(1 / tails + skew**2), s * e + skew * h
    q = np.hypot(delta, u)
    bessel = np.log(scipy.special.k1e(a * q)) - a * q
    return np.log(s * a * delta / (np.pi * q)) + bessel + h / tails + skew * u


class Field:
    def __init__(self, C, G, kappa, tau, tails, skew):
        self.h, self.L = np.diag(C), tau * (kappa**2 * C + G)
        self.shape = tails, skew

    @staticmethod
    def on_lattice(axes, *values):
        return Field(*oracles.lattice_matrices(*axes), *values)

    def log_joint(self, x):
        logs = log_noise(x @ self.L.T, self.h, *self.shape)
        return logs.sum(axis=-1) + np.linalg.slogdet(self.L)[1]

    def draw(self, replicates, seed=0):
        size = replicates, len(self.h)
        e = noise(self.h, *self.shape).rvs(size, np.random.default_rng(seed))
        return np.linalg.solve(self.L, e.T).T

    def scores(self, x, i, c):
        """Those of node i, by solving for the distribution function as an ODE."""
        column, e = self.L[:, i], self.L @ x
        near = column != 0
        column, e, h = column[near], e[near], self.h[near]

        def log_p(t):
            moved = e + np.multiply.outer(t, column)
            return log_noise(moved, h, *self.shape).sum(axis=-1)

        tails, skew = self.shape
        peaks = -(e + skew * h / np.sqrt(1 + skew**2 * tails)) / column
        sd = np.sum(column**2 / h) ** -0.5
        reach = 40 * sd * (1 + (1 + abs(skew) * tails**0.5) * (tails / h.min()) ** 0.5)
        grid = np.linspace(peaks.min() - reach, peaks.max() + reach, 40_001)
        grid = np.union1d(grid, peaks)
        top = log_p(grid).max()
        low, high = grid[log_p(grid) > top - 45][[0, -1]]
        width = min(sd, (h / tails**0.5 / np.abs(column)).min())

        def integral(f, *kinks):
            cuts = np.clip([low, high, *kinks], low, high)
            edges = np.unique(np.append(cuts, np.linspace(low, high, 30)))
            found = scipy.integrate.tanhsinh(
                f, edges[:-1], edges[1:], atol=1e-13 * width
            )
            return found.integral[np.diff(edges) > 1e-12].sum()

        def unscaled(t):
            return np.exp(log_p(t) - top)

        total = integral(unscaled, *peaks)
        edges = np.unique(np.clip([low, high, *peaks], low, high))
        pieces, start = [], [0.0]
        for span in zip(edges[:-1], edges[1:], strict=True):
            solved = scipy.integrate.solve_ivp(
                lambda t, _: [unscaled(t) / total],
                span,
                start,
                "DOP853",
                rtol=1e-11,
                atol=1e-13,
                dense_output=True,
                max_step=(high - low) / 60,
            )
            pieces.append(solved.sol)
            start = solved.y[:, -1]

        def F(t):
            t = np.clip(t, low, high)
            which = (np.searchsorted(edges, t) - 1).clip(0)
            found = np.zeros(np.shape(t))
            for k in np.unique(which):
                found[which == k] = pieces[k](t[which == k])[0]
            return found

        def mean(f, *kinks):
            return integral(lambda t: f(t) * unscaled(t) / total, *peaks, *kinks)

        E, G = mean(np.abs, 0), 2 * integral(lambda t: F(t) * (1 - F(t)), *peaks)
        capped_E = mean(lambda t: np.minimum(np.abs(t), c), -c, 0, c)
        capped_G = 2 * integral(
            lambda t: F(t) * (F(t + c) - F(t)), *peaks, *(peaks - c)
        )
        step = 0.03 * width / np.sqrt(1 + skew**2 * tails)
        nearby = np.arange(-4, 5)
        local = np.polynomial.polynomial.polyfit(nearby, log_p(step * nearby), 8)
        centre = mean(lambda t: t)
        return {
            "log": log_p(0.0) - top - np.log(total),
            "crps": G / 2 - E,
            "scrps": -E / G - np.log(G) / 2,
            "root": -E / G**0.5,
            "rcrps": capped_G / 2 - capped_E,
            "hyvarinen": -2 * local[2] / step**2 - (local[1] / step) ** 2 / 2,
            "mean": x[i] + centre,
            "sd": mean(lambda t: (t - centre) ** 2) ** 0.5,
            "pit": F(np.zeros(1))[0],
        }
