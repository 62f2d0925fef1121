"""A historian may hold a value in another unit than its tag does, and say so in the file."""

import functools
import re
from collections.abc import Iterable

from gateway.site.conversion import Conversion
from gateway.site.units import UnitError, unit_conversion

_NO_UNIT = ("", "-", "1", "in", "pv")  # fillers and roles, more often than a plain number, inches or volts
_LONGEST = 40  # characters
_BRACKETED = re.compile(r"[(\[{\uff08]([^()\[\]{}\uff08]*)[)\]}\uff09]")
_APPENDED = re.compile(r"(?:,| / | in |[ _](?=[°º]|deg))\s*([^,]+)$", re.I)


@functools.lru_cache(maxsize=4096)
def is_unit(text: str) -> bool:
    if text.casefold() in _NO_UNIT or len(text) > _LONGEST or (text[0].isdigit() and "/" not in text):
        return False
    try:
        unit_conversion(text, "1")
    except UnitError as error:
        return "cannot be converted to" in str(error) or "is ambiguous" in str(error)
    return True


def units_in(label: str) -> list[str]:
    """What may be the unit in `T [°F]`, `T, °F (logger 2)`, `T / °F` or `T_degF`."""
    bracketed = [text.strip() for text in reversed(_BRACKETED.findall(label[:1000]))]
    return bracketed + _APPENDED.findall(_BRACKETED.sub("", label[:1000]).strip())


def without_unit(label: str) -> str:
    label = _BRACKETED.sub("", label[:1000]).strip()
    appended = _APPENDED.search(label)
    return label[: appended.start()] if appended and is_unit(appended[1]) else label


def stated_conversion(
    name: str, stated: Iterable[str], wanted: str | None
) -> tuple[str, Conversion | None, str | None]:
    """The first of the `stated` texts that is a fitting unit, the way to the `wanted` one, and a remark."""
    units = [text for text in stated if text == wanted or is_unit(text)]
    for text in units if wanted else ():
        try:
            conversion = unit_conversion(text, wanted or "")
        except UnitError:
            continue
        if conversion == Conversion():
            return text, None, None
        return text, conversion, f"{name} was converted from {text} to {wanted}"
    if units and wanted:
        misfit = f"{name} is said to be in {units[0]}, which does not fit {wanted}; it was used as it is"
        return units[0], None, misfit
    return "".join(units[:1]), None, None
