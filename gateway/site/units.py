"""Units as engineers type them. Pint supplies the sizes, and is imported only for a real conversion.

The text is taken apart here, because Pint reads some everyday spellings as something else: to it 1/min is
2π rpm, F is a farad, and vol% would pass for wt%.
"""

import functools
import math
import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

from gateway.site.conversion import Conversion

_WHOLE = {  # in lower case, without spaces, points or brackets
    "": ["1", "-", "fraction", "frac"],
    "g/g": ["w/w", "wt/wt", "massfraction"],
    "cg/g": ["wt%", "%wt", "%w/w", "w/w%", "w%", "%m/m", "mass%", "wt-%", "weight%"],
    "cL/L": ["vol%", "%vol", "%v/v", "v/v%", "vol-%"],
    "cmol/mol": ["mol%", "%mol", "mol-%"],
    "degC": ["c", "oc"],
    "degF": ["f", "of"],
    "rev/min": ["rpm", "r/min", "u/min", "tr/min"],
    "rev/s": ["rps", "r/s"],
    "lb/h": ["pph"],
    "t/h": ["mt/h", "mt/hr"],
    "L/min": ["lpm"],
    "gal/min": ["gpm"],
    "ft3/min": ["cfm"],
    "N m": ["nm"],
}
_SPELLINGS = {spelling: unit for unit, spellings in _WHOLE.items() for spelling in spellings}
_ANY_CASE = {
    name.lower(): name
    for name in re.findall(
        r"\w+", "g kg lb oz t L s sec min h hr kW kPa Pa bar mbar psi Hz ppm K degC degF gal ft in rev rad"
    )
} | {"lbs": "lb", "lbm": "lb", "hrs": "h", "mcg": "ug", "ug": "ug", "%": "percent", "‰": "permille"}
_ANY_CASE |= {"°": "degree", "kgs": "kg", "pct": "percent", "revs": "rev", "c": "degC", "f": "degF"}
_GAUGE = {"psig": "psi", "barg": "bar", "mbarg": "mbar", "kpag": "kPa"}
_ABSOLUTE = {"psia": "psi", "bara": "bar", "mbara": "mbar", "kpaa": "kPa"}
_AMBIGUOUS = {"gr": "g or grain", "ton": "t or short_ton", "tons": "t or short_ton", "mt": "t"}
_AMBIGUOUS |= dict.fromkeys(["Mg", "MG"], "mg or t") | dict.fromkeys(["ML", "Ml"], "mL or m3")
_DEGREES = re.compile(r"(?:°|\bdeg(?:rees?)?[ ._]?)\s*(c|f|k)(?:elsius|ahrenheit)?\b", re.IGNORECASE)
_FACTOR = re.compile(r"\s*((?:[^\W\d]|[%‰°])+)(?:(?:\^|\*\*)?(-?[1-9]))?(?![0-9])[\s*·⋅.]*")
_TURN = 2 * math.pi
_EXAMPLES = "write it like g, lb/h, m3/h, %, wt%, °F, rpm or 1/min"


class UnitError(ValueError):
    pass


class _Unit(NamedTuple):
    size: float
    """In base units, with a revolution as 1."""
    zero: float
    dimension: dict[str, float]
    basis: str
    """What a fraction is a fraction of, if it says."""
    angle: str
    gauge: bool


def unit_conversion(tag: str, model: str) -> Conversion:
    """From a value in the tag's unit to one in the model's. Raises `UnitError`."""
    if tag.strip() == model.strip():
        return Conversion()
    ours = _parsed(tag, f"{tag!r}")
    theirs = _parsed(model, f"the model's unit, {model!r},")
    start = f"{tag!r} cannot be converted to the model's {model!r}"
    if ours.dimension != theirs.dimension:
        raise UnitError(f"{start}: one is {_worded(ours)} and the other {_worded(theirs)}; correct the unit")
    if ours.basis and theirs.basis and ours.basis != theirs.basis:
        raise UnitError(f"{start}: one is by {ours.basis} and the other by {theirs.basis}; use `scale`")
    if {ours.angle, theirs.angle} == {"", "radian"}:
        raise UnitError(f"{start}: that may count radians or revolutions; write rad or rev in both")
    if ours.gauge != theirs.gauge:
        raise UnitError(f"{start}: only one is a gauge pressure; mark both so, or use `scale`")
    gain = float(f"{ours.size / theirs.size:.15g}")  # so that 1 g is exactly 0.001 kg
    if math.isnan(ours.zero) or math.isnan(theirs.zero):
        return Conversion(gain)
    return Conversion(gain, (ours.zero - theirs.zero) / theirs.size)


def _parsed(text: str, called: str) -> _Unit:
    size, dimension, zero = 1.0, Counter[str](), 0.0
    basis = angle = ""
    factors = _factors(text, called)
    for name, power in factors:
        step, zero, base = _look_up(name, called)
        if turns := base.pop("radian", 0):
            step /= _TURN**turns
            angle = "revolution" if name.lower().startswith(("r", "turn")) and "rad" not in name else "radian"
        size *= min(max(step, 1e-30), 1e30) ** power
        dimension.update({key: exponent * power for key, exponent in base.items()})
        basis = basis or (_worded_dimension(base) if base else "")
    remaining = {key: float(exponent) for key, exponent in dimension.items() if exponent}
    if not 1e-60 < size < 1e60:
        raise UnitError(f"{called} is too large or too small a unit; {_EXAMPLES}")
    alone = len(factors) == 1 and factors[0][1] == 1  # in °C/min a degree is a difference
    gauge = any(name.lower() in _GAUGE for name, _ in factors)
    return _Unit(size, zero if alone else 0.0, remaining, "" if remaining else basis, angle, gauge)


def _factors(text: str, called: str) -> list[tuple[str, int]]:
    """Names and their powers. All that follows a slash divides, as in W/m2 K."""
    text = text.strip().replace("º", "°").replace("˚", "°")
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = _DEGREES.sub(lambda match: "K" if match[1] in "kK" else f"deg{match[1].upper()}", text)
    if text != "nm":
        text = _SPELLINGS.get(re.sub(r"[\s.()\[\]]", "", text.lower()), text)
    text = re.sub(r"(?:Δ|\bdelta)[ _]?(?=deg|K\b)", "delta_", re.sub(r"\sper\s", "/", text))
    text = re.sub(r"\bM(?=3)", "m", text)
    factors = []
    for number, part in enumerate(text.split("/")):
        part = part.strip()
        part = part[1:-1] if part[:1] + part[-1:] in ("()", "[]") else part
        if number == 0 and part in ("", "1"):
            continue
        if not part or _FACTOR.sub("", part):
            raise UnitError(f"{called} is not a unit; {_EXAMPLES}")
        factors += [(name, int(power or 1) * (-1 if number else 1)) for name, power in _FACTOR.findall(part)]
    return factors


def _look_up(name: str, called: str) -> tuple[float, float, dict[str, float]]:
    """Its size, where its zero lies (NaN for a difference of temperature), and its base units."""
    if choices := _AMBIGUOUS.get(name) or _AMBIGUOUS.get(name.lower()):
        raise UnitError(f"{called} is ambiguous; for {name}, write {choices}")
    difference, name = name.startswith("delta_"), name.removeprefix("delta_")
    name = (_ANY_CASE | _GAUGE | _ABSOLUTE).get(name.lower(), name)
    if len(name) > 3 and name.lower() in _registry():  # Grams, HOUR
        name = name if name in _registry() else name.lower()
    registry = _registry()
    try:
        unit = registry.get_name("revolution" if name == "rev" else name)
        zero = registry.Quantity(0.0, unit).to_base_units()
        size, _ = registry.get_base_units(unit, check_nonmult=False)
    except Exception:  # Pint has many kinds of complaint
        raise UnitError(f"{called} is not a known unit; {_EXAMPLES}") from None
    if zero.magnitude and "kelvin" not in str(zero.units):
        raise UnitError(f"{called} is logarithmic, which cannot be converted; use the model's own unit")
    return float(size), math.nan if difference else float(zero.magnitude), dict(zero.unit_items())


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _worded(unit: _Unit) -> str:
    return _worded_dimension(unit.dimension) if unit.dimension else "a plain number"


def _worded_dimension(dimension: dict[str, float]) -> str:
    words = {"kilogram": "mass", "meter": "length", "second": "time", "kelvin": "temperature"}

    def product(sign: int) -> str:
        powers = {words.get(base, base): sign * power for base, power in dimension.items()}
        named = (word if power == 1 else f"{word}^{power:g}" for word, power in powers.items() if power > 0)
        return "·".join(named).replace("length^3", "volume")

    return (product(1) or "1") + (f"/{product(-1)}" if product(-1) else "")
