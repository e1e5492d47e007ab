"""Recursive bisection of a graph, and the nested dissection that follows from it."""

import numpy as np
import scipy.sparse as sp

from loosjax.backend import Array, Bool, Float, Int
from loosjax.sparse.matrices import shape_of
from loosjax.sparse.separators import smallest_separators
from loosjax.sparse.sweeps import links_within, sweep

_SLACK = 0.1
"""How far a separator may stray from the middle of its part, as a share of it."""


def partition(
    graph: sp.csr_array, coordinates: Array | None, parts: int
) -> Int[np.ndarray, " nodes"]:
    """Compact parts of about equal size: by coordinates if there are any, or by links.

    Parts are numbered by halving, so with 2ᵏ parts the bits of a label spell its path.
    """
    if parts == 1:
        return np.zeros(shape_of(graph)[0], dtype=np.int64)
    if coordinates is not None:
        return bisect(_in_steps(graph, coordinates), parts)
    # For each node: how many parts its own is to become, and the first one's label.
    shares = np.full(shape_of(graph)[0], parts)
    labels = np.zeros(len(shares), dtype=np.int64)
    while shares.max() > 1:
        graph = links_within(graph, labels)
        left = shares // 2
        cut = left / shares
        is_right = sweep(graph, labels, cut) > cut
        labels += np.where(is_right, left, 0)
        shares = np.where(is_right, shares - left, left)
    return labels


def bisect(
    points: Float[Array, "points axes"], parts: int
) -> Int[np.ndarray, " points"]:
    """Each point's part, from halving each across its longest side up to `parts`.

    A cut keeps equal coordinates together if it can, so it follows a lattice's lines.
    """
    size = len(points)
    ranks = np.stack([np.unique(x, return_inverse=True)[1] for x in points.T])
    order = np.arange(size)
    # A column for each run of `order`: where it starts, how many parts it is to
    # become, and the label of the first of those.
    runs = np.array([[0], [parts], [0]], dtype=np.int64)
    while runs[1].max() > 1:
        starts, shares, labels = runs
        counts = np.diff(starts, append=size)
        run = np.repeat(np.arange(len(starts)), counts)
        x = points[order]
        extent = np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts)
        # Among sides equal but for rounding, the first is cut, whatever the units.
        axis = (extent >= (1 - 1e-6) * extent.max(axis=1, keepdims=True)).argmax(axis=1)
        keys = run * size + ranks[axis[run], order]
        moved = np.argsort(keys, kind="stable")
        order, keys = order[moved], keys[moved]

        # The cut moves to the nearer end of its equal coordinates, unless that is far.
        left = shares // 2
        ideal = starts + counts * left // shares
        low, high = (np.searchsorted(keys, keys[ideal], s) for s in ("left", "right"))
        cut = np.where(ideal - low <= high - ideal, low, high)
        cut = np.where(np.abs(cut - ideal) > counts // 4, ideal, cut)
        halves = [starts, left, labels], [cut, shares - left, labels + left]
        runs = np.stack(halves, axis=-1).reshape(3, -1)
        runs = runs[:, np.diff(runs[0], append=size) > 0]
    starts, _, labels = runs
    result = np.empty(size, dtype=np.int64)
    result[order] = np.repeat(labels, np.diff(starts, append=size))
    return result


def dissect(
    graph: sp.csr_array, coordinates: Array | None, levels: int
) -> tuple[Int[np.ndarray, " nodes"], Int[np.ndarray, " nodes"]]:
    """Each node's leaf among 2^levels, and the depth of the separator that takes it.

    The depth is 0 at the root, and `levels` for a node that stays in its leaf. Every
    edge then joins nodes of which one is at or above the other in the tree.
    """
    if coordinates is None:
        return _dissect_by_links(graph, levels)
    if (is_loose := np.isnan(coordinates[:, 0])).any():
        return _with_loose(graph, coordinates, levels, np.asarray(is_loose))
    # Links follow an uneven mesh better than straight cuts, but a lattice worse.
    if levels > 6 and len(np.unique(coordinates[:, -1])) > shape_of(graph)[0] / 4:
        return _dissect_by_links(graph, levels)
    leaves = [partition(graph, coordinates, 2**levels)]
    if levels > 4 and coordinates.shape[1] == 2:
        # On a lattice, a diagonal cut crosses √2 times fewer nodes for its length.
        turned = _in_steps(graph, coordinates) @ np.array([[1, 1], [1, -1]])
        leaves.append(bisect(np.round(turned, 6), 2**levels))
    depths = [_separate(graph, leaf, levels) for leaf in leaves]
    best = np.argmin([np.sum(depth < levels - 1) for depth in depths])
    return leaves[best], depths[best]


def _with_loose(
    graph: sp.csr_array,
    coordinates: Array,
    levels: int,
    is_loose: Bool[np.ndarray, " nodes"],
) -> tuple[Int[np.ndarray, " nodes"], Int[np.ndarray, " nodes"]]:
    """As `dissect`, where some nodes lie nowhere, as a group's effect does.

    Each goes to the lowest separator that is at or above all that it is linked to. Two
    that are linked must share a neighbour that lies somewhere.
    """
    placed = np.flatnonzero(~is_loose)
    leaf, depth = np.zeros((2, len(is_loose)), dtype=np.int64)
    leaf[placed], depth[placed] = dissect(
        graph[placed][:, placed], coordinates[placed], levels
    )
    edges = graph.tocoo()
    reaches = is_loose[edges.row] & ~is_loose[edges.col]
    loose, other = edges.row[reaches], edges.col[reaches]
    leaf[loose], depth[loose] = leaf[other], levels
    parted = levels - np.frexp(leaf[loose] ^ leaf[other])[1]
    np.minimum.at(depth, loose, np.minimum(parted, depth[other]))
    return leaf, depth


def _dissect_by_links(
    graph: sp.csr_array, levels: int
) -> tuple[Int[np.ndarray, " nodes"], Int[np.ndarray, " nodes"]]:
    """As `dissect`, by the smallest separator near the middle of each part's sweep."""
    size = shape_of(graph)[0]
    leaf = np.zeros(size, dtype=np.int64)
    depth = np.full(size, levels)
    nodes = np.arange(size)  # those that no separator has taken
    links = links_within(graph, leaf)
    for level in range(levels):
        if not len(nodes):
            break
        side = _halve(links, leaf[nodes] >> (levels - level), 2**level)
        leaf[nodes[side > 0]] += 2 ** (levels - level - 1)
        depth[nodes[side == 0]] = level
        rest = np.flatnonzero(side)
        nodes, links = nodes[rest], links[rest][:, rest]
    return leaf, depth


def _halve(
    links: sp.csr_array, part: Int[np.ndarray, " nodes"], parts: int
) -> Int[np.ndarray, " nodes"]:
    """0 for a node in its part's separator, and −1 or 1 for the halves."""
    share = sweep(links, part, np.full(len(part), 0.5))
    # Fronts are padded to the largest, so a part that is large already gets less slack.
    largest_half = (0.5 + _SLACK) * len(part) / parts
    slack = np.clip(largest_half / np.bincount(part)[part] - 0.5, 0, _SLACK)
    choices = smallest_separators(links, share <= 0.5 - slack, share > 0.5 + slack)
    imbalances = [np.abs(np.bincount(part, sides)) for sides in choices]
    best = np.argmin(imbalances, axis=0)
    return choices[best[part], np.arange(len(part))]


def _separate(
    graph: sp.csr_array, leaf: Int[np.ndarray, " nodes"], levels: int
) -> Int[np.ndarray, " nodes"]:
    """Each node's depth, when every cut gives a separator, from the root down."""
    edges = graph.tocoo()
    crossing = leaf[edges.row] < leaf[edges.col]
    left, right = edges.row[crossing], edges.col[crossing]
    # The highest bit in which two leaves differ gives the level that parted them.
    parted = levels - np.frexp(leaf[left] ^ leaf[right])[1]
    depth = np.full(len(leaf), levels)
    for level in range(levels):
        a, b = left[parted == level], right[parted == level]
        remain = (depth[a] == levels) & (depth[b] == levels)
        depth[_cover(a[remain], b[remain], len(leaf))] = level
    return depth


def _cover(
    a: Int[np.ndarray, " edges"], b: Int[np.ndarray, " edges"], size: int
) -> Bool[np.ndarray, " nodes"]:
    """Few nodes that between them touch every edge (a, b) across a cut.

    Each edge gives its busier end. That centres a wide separator on the cut, so that
    the fronts on both sides stay equal and need little padding.
    """
    busy = np.bincount(np.append(a, b), minlength=size)
    taken = np.zeros(size, bool)
    taken[np.where(busy[b] > busy[a], b, a)] = True
    for own, other in ((b, a), (a, b)):  # gives back the nodes that are not needed
        taken[own] = False
        taken[own[~taken[other]]] = True
    return taken


def _in_steps(graph: sp.csr_array, coordinates: Array) -> Array:
    """Coordinates in multiples of their mean step, which makes time like space."""
    edges = graph.tocoo()
    steps = [np.abs(x[edges.row] - x[edges.col]).mean() for x in coordinates.T]
    scale = np.where(np.array(steps) > 0, steps, 1.0)
    # Nearly equal steps are made equal, so a square lattice's diagonals stay straight.
    scale = np.where(np.abs(scale / scale[0] - 1) < 0.05, scale[0], scale)
    return (coordinates - coordinates.min(axis=0)) / scale
