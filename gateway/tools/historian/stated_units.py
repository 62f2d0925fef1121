"""A historian may hold a value in another unit than its tag does, and say so in the file."""

from collections.abc import Iterable

from gateway.engine.readings import TRUTH_PREFIX
from gateway.site.conversion import Conversion
from gateway.site.site import Site
from gateway.site.units import UnitError, unit_conversion

_NO_UNIT = ("", "-", "1", "in", "pv")  # fillers and roles, more often than a plain number, inches or volts
_LONGEST = 40  # characters


def stated_conversion(site: Site, name: str, stated: Iterable[str]) -> tuple[Conversion | None, str | None]:
    """From the first of the `stated` texts that is a unit to the tag's own, and a remark for the user."""
    tag, variables = site.tags.get(name), site.system.model.variables
    if tag is not None and tag.scale is not None:
        return None, None
    sensor = site.config.labs[name].corrects if name in site.config.labs else name
    table = site.config.sensors.get(sensor)
    variable = variables.get((table and table.measures) or sensor.removeprefix(TRUTH_PREFIX))
    if not (wanted := (tag and tag.unit) or (variable and variable.unit)):
        return None, None
    misfit = None
    for text in stated:
        if text.casefold() in _NO_UNIT or len(text) > _LONGEST:
            continue
        try:
            conversion = unit_conversion(text, wanted)
        except UnitError as error:
            if "cannot be converted to" in str(error):
                misfit = f"{name} is said to be in {text}, which does not fit {wanted}; it was used as it is"
            continue  # a role or a description
        if conversion == Conversion():
            return None, None
        return conversion, f"{name} was converted from {text} to {wanted}"
    return None, misfit
