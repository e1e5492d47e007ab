"""What the readers hand over: data to fit, and places to predict at."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from loosjax.data import saved_keys
from loosjax.data.files import limits
from loosjax.data.formulas import Design
from loosjax.data.layouts import Layout
from loosjax.data.meaning.space import Space
from loosjax.data.meaning.times import Replicates
from loosjax.data.remarks import Remarks
from loosjax.errors import InputError

Kind = Literal["grid", "points", "areas"]


@dataclasses.dataclass(frozen=True)
class Encoding:
    """All that is needed to read new data as the training data were read."""

    kind: Kind
    design: Design
    space: Space
    replicates: Replicates
    response: str
    units: str = ""
    """The response's units. Empty if they are unknown, or if it is transformed."""
    id: str | None = None
    """The column that names the areas."""
    variable_units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    weights: str | None = None
    """The variable that held the weights."""

    def to_json(self) -> dict[str, Any]:
        """Plain values that `json.dumps` accepts, under the keys of `saved_keys`."""
        return saved_keys.write(
            self,
            saved_keys.ENCODING,
            design=self.design.to_json(),
            space=saved_keys.write(self.space, saved_keys.SPACE),
            replicates=saved_keys.write(self.replicates, saved_keys.REPLICATES),
        )

    @staticmethod
    def from_json(saved: Mapping[str, object]) -> "Encoding":
        """The inverse of `to_json`."""
        try:
            fields = saved_keys.read(saved, saved_keys.ENCODING)
            return Encoding(
                design=Design.from_json(fields.pop("design")),
                space=Space(**saved_keys.read(fields.pop("space"), saved_keys.SPACE)),
                replicates=Replicates(
                    **saved_keys.read(fields.pop("replicates"), saved_keys.REPLICATES)
                ),
                **fields,
            )
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"The saved description of the data is damaged ({error}). Fit the "
                "model again, and save it anew."
            ) from None


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """A response and its covariates, at the sites of a grid, at points or in areas."""

    encoding: Encoding
    covariates: Float[np.ndarray, "*replicates sites covariates"]
    """All finite, and maybe read-only. They have replicates only if they vary so.

    Any offset and the effects' inputs follow them, as in `Design.columns`.
    """
    has_covariates: Bool[np.ndarray, "*replicates sites"]
    """False where y is NaN and the covariates, being unknown, are filled with zeros."""
    layout: Layout
    """The way back from (replicate, site) to the input's rows or cells."""
    loader: Callable[[int, int], np.ndarray] = dataclasses.field(repr=False)
    axes: tuple[np.ndarray, ...] = ()
    """A grid's monotone axes, in the order of `space.names`. Sites are in C order."""
    points: Float[np.ndarray, "sites coordinates"] | None = None
    """The sites' locations, unless they form a grid. A location may be repeated."""
    dimensions: tuple[str, ...] = ()
    """Those of a curved grid, which has a lattice's `axes` and its cells' `points`."""
    ids: tuple[str, ...] = ()
    """Each site's area, if there is an ID column."""
    shapes: tuple[bytes, ...] = ()
    """Each area's polygon as WKB, if they have any."""
    region: bytes = b""
    """The polygons that mask a map, as WKB."""
    corners: Float[np.ndarray, "corners coordinates"] | None = None
    """The ring at which a mesh was told to end."""
    noise_sd: Float[np.ndarray, "replicates sites"] | None = None
    """Known standard deviations of the noise, positive wherever y is known.

    If the encoding names `weights`, they are held here instead.
    """
    groups: Int[np.ndarray, "replicates sites"] | None = None
    """Each value's position in `group_labels`, or -1 if it has no group."""
    group_labels: tuple[str, ...] = ()
    rows: "Targets | None" = None
    """A table of points as places to predict at, with the rows that lack a response."""
    remarks: Remarks = dataclasses.field(default_factory=Remarks)
    """They grow as a grid's response is read."""

    @property
    def notes(self) -> tuple[str, ...]:
        """How the input has been read so far."""
        return tuple(self.remarks.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What may be wrong with the input that has been read so far."""
        return tuple(self.remarks.warnings)

    @property
    def kind(self) -> Kind:
        """Whether the sites are a "grid", "points" or "areas"."""
        return self.encoding.kind

    @property
    def space(self) -> Space:
        """The coordinates' names and units."""
        return self.encoding.space

    @property
    def replicates(self) -> Replicates:
        """The replicates' labels and times."""
        return self.encoding.replicates

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """Those that have coefficients, in the formula's order."""
        return self.encoding.design.names

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of y, (replicates, sites), found without reading y."""
        return len(self.replicates.labels), self.covariates.shape[-2]

    @functools.cached_property
    def y(self) -> Float[np.ndarray, "replicates sites"]:
        """The response, with NaN for gaps. A grid's file is read at the first use."""
        return self.read_y(0, self.shape[0])

    def read_y(self, start: int, stop: int) -> Float[np.ndarray, "replicates sites"]:
        """`y[start:stop]`, without reading or keeping the other replicates."""
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        if stop <= start:
            return np.empty((0, self.shape[1]))
        limits.require_values((stop - start) * self.shape[1], "the response")
        return self.loader(start, stop)


@dataclasses.dataclass(frozen=True, eq=False)
class Targets:
    """Where to predict: each row of a table, or each cell of a grid in C order.

    The arrays have an axis of replicates only if a grid's covariates vary along one.
    """

    points: Float[np.ndarray, "targets coordinates"]
    """The coordinates follow the order and the longitudes of the fit's `space`."""
    covariates: Float[np.ndarray, "*replicates targets covariates"]
    usable: Bool[np.ndarray, "*replicates targets"]
    """False where a coordinate or a covariate is missing."""
    layout: Layout
    ids: tuple[str, ...] = ()
    """Each row's area, if the fit had an ID column and this table has it too."""
    replicate: Int[np.ndarray, " entries"] | None = None
    """The fit's replicate for each row of a table, or for each leading entry of a
    grid's `covariates`: -1 if it is none of them. None if the data do not say."""
    shapes: tuple[bytes, ...] = ()
    """Each target's polygon as WKB, if they are areas that have any."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
