"""Each family's density from SciPy, and the Laplace approximation by dense algebra."""

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats as st

PARAMS = {
    "student": {"scale": 0.5, "df": 4.0},
    "poisson": {},
    "negative_binomial": {"size": 3.0},
    "binomial": {},
    "gamma": {"shape": 3.0},
    "tweedie": {"dispersion": 1.5, "power": 1.4},
    "lognormal": {"log_sd": 0.6},
}


def tweedie(y, mean, dispersion, power):
    """The Poisson sum of gammas, term by term."""
    y, mean = np.broadcast_arrays(y, mean)
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    j = np.arange(1, 120).reshape(-1, *[1] * y.ndim)
    amounts = st.gamma.logpdf(
        np.where(y > 0, y, 1), j * (2 - power) / (power - 1), 0, scale
    )
    total = scipy.special.logsumexp(st.poisson.logpmf(j, rate) + amounts, axis=0)
    return np.where(y > 0, total, -rate)


def log_density(family, y, m):
    mean = np.exp(m)
    return {
        "student": lambda: st.t.logpdf(y, 4.0, m, 0.5),
        "poisson": lambda: st.poisson.logpmf(y, mean),
        "negative_binomial": lambda: st.nbinom.logpmf(y, 3.0, 3 / (3 + mean)),
        "binomial": lambda: st.bernoulli.logpmf(y, scipy.special.expit(m)),
        "gamma": lambda: st.gamma.logpdf(y, 3.0, 0, mean / 3),
        "tweedie": lambda: tweedie(y, mean, 1.5, 1.4),
        "lognormal": lambda: st.lognorm.logpdf(y, 0.6, 0, mean * np.exp(-0.18)),
    }[family]()


def slopes(family, y, m, step=1e-2):
    """g, the w of the approximation, and its slope, from a polynomial through ℓ."""
    offsets = np.arange(-3, 4)
    logs = log_density(family, y[None], m + step * offsets[:, None])
    c = np.polynomial.polynomial.polyfit(offsets, logs, 6)
    if family == "student":
        return c[1] / step, np.full(len(y), 5 / 7 / 0.25), 0 * y
    return c[1] / step, -2 * c[2] / step**2, -6 * c[3] / step**3


def laplace(family, y, mean, covariance):
    """The log-likelihood, and the predictor's mean and covariance at all sites."""
    seen = ~np.isnan(y)
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0))

    def loss(z):
        m = (mean + root @ z)[seen]
        pull = root[seen].T @ slopes(family, y[seen], m)[0]
        return z @ z / 2 - log_density(family, y[seen], m).sum(), z - pull

    found = scipy.optimize.minimize(loss, 0 * mean, jac=True, options={"gtol": 1e-9})
    mode = mean + root @ found.x
    _, w, bend = slopes(family, y[seen], mode[seen])
    precision = np.eye(len(y)) + (root[seen].T * w) @ root[seen]
    posterior = root @ np.linalg.solve(precision, root.T)
    skew = -posterior[:, seen] @ (bend * np.diag(posterior)[seen]) / 2
    return -found.fun - np.linalg.slogdet(precision)[1] / 2, mode + skew, posterior
