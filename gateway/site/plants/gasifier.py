"""The stand-in gasifier."""

from typing import Literal

from estimators.models.model import Model
from gateway.site.plants.common import LibraryTable, Surroundings


class GasifierTable(LibraryTable):
    """The library's [stand-in gasifier](models.md#the-stand-in-gasifier), for trying estimators."""

    kind: Literal["gasifier"]

    def equations(self, site: Surroundings) -> Model:
        from estimators.models.gasifier import gasifier

        return gasifier()
