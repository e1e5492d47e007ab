"""Where a field lives: lattices, meshes and graphs, built once on the host."""

from loosjax.domains.adjacency.identifiers import join, positions
from loosjax.domains.barriers import Barrier, in_pieces, segments_of
from loosjax.domains.domain import (
    Domain,
    as_points,
    diameter_of,
    extent,
    require_columns,
)
from loosjax.domains.graph import Graph
from loosjax.domains.lattice import Lattice
from loosjax.domains.links import Links, axis_stiffnesses
from loosjax.domains.mesh import Mesh
from loosjax.domains.meshing.planar import are_clustered
from loosjax.domains.near import nearest
from loosjax.domains.sphere import SphereDomain
from loosjax.domains.sphere_lattice import SphereLattice
from loosjax.domains.sphere_mesh import SphereMesh

__all__ = [
    "Barrier",
    "Domain",
    "Graph",
    "Lattice",
    "Links",
    "Mesh",
    "SphereDomain",
    "SphereLattice",
    "SphereMesh",
    "are_clustered",
    "as_points",
    "axis_stiffnesses",
    "diameter_of",
    "extent",
    "in_pieces",
    "join",
    "nearest",
    "positions",
    "require_columns",
    "segments_of",
]
