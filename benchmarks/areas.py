"""How often the 95% intervals of means over areas cover, after default fits."""

import warnings

import numpy as np
import pandas as pd
import scipy.special

SETS = 400
STATIONS = 300
NOISE = 0.3
BOXES = [(0, 0, 10, 10), (0, 0, 5, 5), (5, 2, 9, 8), (1, 6, 3, 8), (3, 7, 4, 8)]


def run() -> dict:
    """Each set has a Matérn field of range 3 and sd 1, drawn by dense algebra."""
    import shapely

    import loosjax as lj

    warnings.simplefilter("ignore", lj.FitWarning)
    rng = np.random.default_rng(0)
    axis = np.arange(0.1, 10, 0.2)
    cells = np.column_stack([np.tile(axis, len(axis)), np.repeat(axis, len(axis))])
    polygons = [shapely.box(*box) for box in BOXES]
    inside = np.array([shapely.contains_xy(polygon, *cells.T) for polygon in polygons])
    weights = inside / inside.sum(axis=1, keepdims=True)
    covered = []
    for number in range(SETS):
        if number % 20 == 0:  # a new network
            sites = rng.uniform(0, 10, (STATIONS, 2))
            points = np.vstack([sites, cells])
            x = 8**0.5 / 3 * np.linalg.norm(points[:, None] - points, axis=2) + 1e-9
            root = np.linalg.cholesky(x * scipy.special.k1(x) + 1e-9 * np.eye(len(x)))
        field = 1 + root @ rng.normal(size=len(root))
        values = field[:STATIONS] + rng.normal(0, NOISE, STATIONS)
        table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "v": np.exp(values)})
        found = lj.fit_formula("log(v) ~ 1", table, progress=False).predict_areas(
            polygons
        )
        truth = weights @ field[STATIONS:]
        expected = weights @ np.exp(field[STATIONS:] + NOISE**2 / 2)
        covered.append(
            [
                (found["lower"] < truth) & (truth < found["upper"]),
                (found["response_lower"] < expected)
                & (expected < found["response_upper"]),
            ]
        )
    shares = np.mean(covered, axis=0)
    names = ("the field's mean", "the mean transformed back")
    by_area = {
        name: {str(box): float(share) for box, share in zip(BOXES, row, strict=True)}
        for name, row in zip(names, shares, strict=True)
    }
    return by_area | {
        "ratios": dict(zip(names, shares.mean(axis=1).tolist(), strict=True))
    }
