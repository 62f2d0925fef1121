"""The vibrated fluid bed dryer."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from estimators.models.model import Model, ModelError
from gateway.errors import BadInput
from gateway.site.documents import Section, read_bytes
from gateway.site.plants.common import LibraryTable, Surroundings
from gateway.site.values import FilePath, NonNegative

if TYPE_CHECKING:
    from estimators.models.dryer.model import Bed

_MOST_CELLS_UNREDUCED = 250
_ROUGH_ABOVE = 0.2


class DryerTable(LibraryTable):
    """The library's [vibrated fluid bed dryer](dryer.md)."""

    kind: Literal["fluid_bed_dryer"]
    maps: Annotated[FilePath, Field(examples=["maps.csv"])]
    """The [table](dryer.md#the-maps) of measured coefficients, relative to the site file."""
    length: Annotated[float, Field(ge=1e-3, le=100)] = 0.5
    """Of the bed, in m."""
    width: Annotated[float, Field(ge=1e-3, le=100)] = 0.05
    """Of the bed, in m."""
    cells: Annotated[int, Field(ge=20, le=2000)] = 1000
    """Of the grid along the bed."""
    order: Annotated[int, Field(ge=0, le=16)] = 7
    """The states that stand for them. With 0 each cell is a state, and there may be 250."""
    points: Annotated[int, Field(ge=2, le=2000)] = 100
    """At which the profile is published, up to one a cell."""
    moisture_sigma: NonNegative = 0.03
    """The `sigma` of each reduced state, in kg/kg."""
    moisture_noise: NonNegative = 1e-4
    """Its `noise`."""
    starts_steady: bool = True
    """As for any model, but on by default."""

    units_known: ClassVar[bool] = True

    @property
    def bed(self) -> "Bed":
        from estimators.models.dryer.model import Bed

        return Bed(self.length, self.width, self.cells, self.points, self.moisture_sigma, self.moisture_noise)

    def equations(self, site: Surroundings) -> Model:
        from estimators.models.dryer.model import fluid_bed_dryer
        from gateway.site.plants.dryer_maps import maps_in, reduced_bases

        if not self.order and self.cells > _MOST_CELLS_UNREDUCED:
            raise ModelError(
                [("cells", f"are too many without an `order`; use {_MOST_CELLS_UNREDUCED} or fewer")]
            )
        try:
            maps = maps_in(site.folder / self.maps, site.read(self.maps))
        except BadInput as error:
            raise ModelError([("maps", str(error))]) from None
        bases = reduced_bases(self.cells, self.order, maps, self.length, site.cache) if self.order else None
        return fluid_bed_dryer(self.bed, maps, bases)

    def findings(self, folder: Path) -> Section:
        """A mistyped row of the table shows as a row that the others do not predict."""
        from gateway.site.plants.dryer_maps import maps_in

        section, path = (
            Section("Maps: the RMS error in predicting each row from the others"),
            folder / self.maps,
        )
        for name, fitted in maps_in(path, read_bytes(path)).items():
            section.rows[name] = f"{fitted.error:.1%}"
            if fitted.error > _ROUGH_ABOVE:
                section.warnings.append(
                    f"model.maps: {path}: {name} follows no smooth surface, least of all in data row "
                    f"{abs(fitted.misses).argmax() + 1}; check its digits and unit, or measure more points"
                )
        return section
