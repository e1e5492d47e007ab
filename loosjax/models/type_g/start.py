"""Starting values for the tails and the skew, from the noise that the data implies."""

import numpy as np

from loosjax.backend import Array, Bool, Float, each, portable, robust, xnp
from loosjax.fields import TypeG
from loosjax.fields.maths.spellings import known
from loosjax.fields.type_g import LIGHTEST, cell_of, operator_of, operator_weights
from loosjax.predictive import nig

_TAILS = np.append(LIGHTEST, np.geomspace(0.03, 300, 9))
"""In multiples of a cell's area."""
_LEANS = np.array([0.0, -0.25, 0.25, -0.7, 0.7])
_FACTORS = np.geomspace(1 / 16, 1.25, 16)
"""On τ, which matched the noise's robust spread. Heavy tails have a larger sd."""
_SAMPLE = 1500
_WORST = 20.0
"""No outlier lowers the log density by more than this."""


@portable
def shaped(
    field: TypeG,
    errors: Float[Array, "nodes replicates"],
    scored: Bool[Array, "nodes replicates"],
    may_scale: bool,
) -> TypeG:
    """With the likeliest tails and skew on a grid, where it has none, and τ to suit."""
    e = xnp.tensordot(operator_weights(field), operator_of(field).apply(errors), 1)
    chosen = robust.subsample(e.size)
    chosen = np.random.default_rng(0).permutation(chosen)[:_SAMPLE]
    h = xnp.asarray(field.domain.areas)[chosen // e.shape[1]][None]
    e, scored = e.ravel()[chosen][None], scored.ravel()[chosen][None]
    factors = xnp.asarray(_FACTORS if may_scale else [1.0])

    def best_factor(shape: tuple[Array, ...]) -> tuple[Array, Array]:
        logs = nig.log_density(factors[:, None] * e, h, *shape) + xnp.log(h) / 2
        logs = xnp.maximum(logs + xnp.log(factors)[:, None], -_WORST)
        totals = xnp.where(scored, logs, 0.0).sum(axis=1)
        return totals.max(), factors[totals.argmax()]

    tails, leans = (part.ravel() for part in np.meshgrid(_TAILS, _LEANS))
    # Near the Gaussian limit the skew does nothing, and is best left at zero.
    skews = np.where(tails < 0.1, 0.0, leans / tails**0.5) / cell_of(field) ** 0.5
    shapes = tuple(
        grid if given is None else xnp.full(len(grid), given)
        for grid, given in ((tails * cell_of(field), field.tails), (skews, field.skew))
    )
    totals, scales = each(best_factor, shapes)
    best = totals.argmax()
    values = {"tails": shapes[0][best], "skew": shapes[1][best]}
    if may_scale:
        values["tau"] = known(field.tau) * scales[best]
    return field.with_values(values)
