"""The arguments of `fit_formula` that shape the model, and their types."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from loosjax.data.remarks import option
from loosjax.errors import InputError
from loosjax.inference import Placement
from loosjax.objectives import Holdout

if TYPE_CHECKING:  # a fit of arrays needs neither
    import pandas as pd
    import xarray as xr

FilePath = str | os.PathLike[str]
Source: TypeAlias = "FilePath | pd.DataFrame | xr.Dataset | xr.DataArray"
Sources: TypeAlias = "Source | Sequence[Source]"


@dataclasses.dataclass(frozen=True)
class Choices:
    """An option that was not given is None, or False if it is a switch."""

    model: str | None = None
    family: str = "gaussian"
    alpha: float | None = None
    nu: float | None = None
    interior: bool = False
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)
    mesh: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Those arguments of `Mesh.from_points` that were given."""
    holdout: Holdout | None = None
    estimate_nu: bool = False
    anisotropic: bool = False
    learn: tuple[str, ...] | None = None
    barrier: object = None
    anomalies: bool = False
    type_g: bool = False
    sphere: bool = False
    two_scales: bool = False
    time: str | None = None
    neighbours: object = None
    form: str | None = None
    placement: Placement = dataclasses.field(default_factory=Placement)
    bounded: bool = False
    """Whether the user gave any bounds."""
    leaves_out: bool = True
    """Whether the objective can take a holdout."""
    has_effects: bool = False
    """Whether the formula has a random effect, a smooth or a varying slope."""
    is_joined: bool = False
    """Whether the replicates must be one field, even without `time`."""

    @property
    def is_linked(self) -> bool:
        """Whether the model holds the replicates one after another."""
        return self.is_joined or self.time is not None

    @property
    def needs_latent(self) -> bool:
        """Whether the values are more than a field and its mean."""
        return self.family != "gaussian" or self.has_effects or self.is_joined

    @property
    def is_a_sum(self) -> bool:
        """Whether the field adds several up, and so cannot be observed directly."""
        return self.two_scales or self.time == "shared" or self.has_nu

    @property
    def has_nu(self) -> bool:
        """Whether the smoothness is given by nu, and not by alpha."""
        return self.nu is not None or self.estimate_nu

    def given(self, *keywords: str) -> list[str]:
        """Those of the options that were given."""
        values = {**vars(self), **self.mesh}
        return [
            k for k in keywords if values.get(k) is not None and values[k] is not False
        ]

    def refuse(self, reason: str, *keywords: str) -> None:
        """Refuse options that the model would otherwise ignore."""
        for keyword in self.given(*keywords):
            raise InputError(
                f"{option(keyword)} does not apply, since {reason}. Leave it out, "
                f"or choose another {option('model')}."
            )
