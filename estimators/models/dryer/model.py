"""The grey-box model (equations 1 to 4): moisture c(z) on a dry basis, and the hold-up m.

    ∂c/∂t = -v ∂c/∂z + D ∂²c/∂z² - (exp(-z/L) k ṁ_air ΔY + dm/dt) c / m
    dm/dt = ṁ_solid - ζ (m/L) √(2 g h)

Ergun's relation gives the porosity, and so the bed's height h. Adiabatic saturation gives the temperature at
which the air leaves, and so the water ΔY that it can take up. The paper only names these two and the profile
exp(-z/L), so their forms are assumed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse

from estimators.interface import Array, Expression
from estimators.models.dryer.bilinear import USUAL_DRYING, on_a_grid
from estimators.models.dryer.maps import Map
from estimators.models.model import Field, Model, ModelBuilder, Variable

SETTINGS = ("m_air", "vibration")
COEFFICIENTS = ("velocity", "dispersion", "discharge")

_HOUR, _GRAVITY = 3600.0, 9.81
_BEYOND_THE_TABLE = 0.1  # of its range; further out a map is only a guess
_EMPTY = 1e-6  # kg
_TRICKLE = 1e-3  # kg/h
_FAINTEST = 1e-3  # Pa
_CHECKED_POINTS = 11
_WETNESS = "kg/kg"

_INPUTS = (
    Variable("T_air", "°C", 60.0, (0.0, 200.0)),
    Variable("humidity", "", 0.05, (0.0, 1.0)),
    Variable("dP", "Pa", 6.54, (_FAINTEST, 1e5)),
    Variable("m_solid", "kg/h", 1.0, (0.0, np.inf)),
    Variable("m_liquid", "kg/h", 0.2, (0.0, np.inf)),
)
_PARAMETERS = (
    Variable("drying", "", 10.0, (0.0, np.inf)),
    Variable("particle_size", "m", 5e-4),
    Variable("particle_density", "kg/m^3", 1200.0),
    Variable("air_density", "kg/m^3", 1.06),
    Variable("air_viscosity", "Pa s", 2e-5),
    Variable("pressure", "Pa", 101325.0),
)


@dataclass(frozen=True)
class Bed:
    length: float = 0.5
    width: float = 0.05
    cells: int = 1000
    points: int = 100
    moisture_sigma: float = 0.03
    moisture_noise: float = 1e-4


def fluid_bed_dryer(bed: Bed, maps: Mapping[str, Map], bases: Array | None) -> Model:
    """Without `bases`, each cell's moisture is a state."""
    builder, full = ModelBuilder(), on_a_grid(bed.cells)
    known = {variable.name: builder.input(variable) for variable in (*_settings(maps), *_INPUTS)}
    known |= {variable.name: builder.parameter(variable) for variable in _PARAMETERS}
    velocity, dispersion, discharge = (
        builder.derive(Variable(name, unit), maps[name].at(*(known[setting] for setting in SETTINGS)))
        for name, unit in zip(COEFFICIENTS, ("m/s", "m^2/s", ""), strict=True)
    )

    shape = 0.2 * np.exp(USUAL_DRYING * np.expm1(-np.arange(bed.cells) / bed.cells))
    if bases is None:
        # Noise that is independent from cell to cell averages out, so each cell needs that much more.
        transport, trial, starts, spread = full, np.eye(bed.cells), shape, bed.cells**0.5
        like = Variable("cell", _WETNESS, bounds=(0.0, np.inf))
    else:
        transport, trial, starts, spread = (
            full.projected(bases[0], bases[1].T),
            bases[0],
            shape @ bases[1],
            1.0,
        )
        like = Variable("mode", _WETNESS)
    like = replace(like, sigma=spread * bed.moisture_sigma, noise=spread * bed.moisture_noise)
    names = [f"{like.name}_{number}" for number in range(1, len(starts) + 1)]
    moisture = ca.vertcat(
        *(builder.state(replace(like, name=n, value=s)) for n, s in zip(names, starts.tolist(), strict=True))
    )
    holdup = builder.state(Variable("holdup", "kg", 1 / 60, (_EMPTY, np.inf), sigma=5e-3, noise=2e-5))

    mass, length = ca.fmax(holdup, _EMPTY), bed.length
    height = _bed_height(builder, known, mass, length * bed.width)
    growth = known["m_solid"] / _HOUR - discharge * mass / length * ca.sqrt(2 * _GRAVITY * height)
    drying = known["drying"] * known["m_air"] / _HOUR * _drying_potential(builder, known) / mass
    inlet = builder.derive(
        Variable("c_in", _WETNESS), known["m_liquid"] / ca.fmax(known["m_solid"], _TRICKLE)
    )
    rates = velocity / length * inlet * ca.sparsify(transport.inlet) - growth / mass * moisture
    for factor, term in zip(
        (velocity / length, dispersion / length**2, drying), transport.transport, strict=True
    ):
        rates += factor * ca.mtimes(ca.DM(sparse.csc_matrix(term)), moisture)
    builder.rates |= dict(zip(names, ca.vertsplit(rates), strict=True)) | {"holdup": growth}

    wet = Variable("c", _WETNESS, span=(0.0, 0.5))
    checked = {"c_out": trial[-1], "c_mean": trial.mean(axis=0)}
    checked |= {
        f"c_at_{n}0" if n else "c_at_0": row for n, row in enumerate(_along(trial, _CHECKED_POINTS)[:-1])
    }
    for name, row in checked.items():
        builder.derive(replace(wet, name=name), ca.mtimes(ca.sparsify(row).T, moisture))
    return replace(
        builder.build(["c_out", "c_mean", "holdup", "bed_height"]),
        stiffness_bounded=True,
        fields=(
            Field(
                replace(wet, bounds=(0.0, np.inf)),
                np.pad(_along(trial, min(bed.points, bed.cells)), ((0, 0), (0, 1))),
            ),
        ),
        constraints=() if bases is None else tuple(f"{name} >= 0" for name in checked),
    )


def _along(rows: Array, points: int) -> Array:
    """Those of evenly spaced cells, from the first to the last."""
    return np.asarray(rows[np.linspace(0, len(rows) - 1, points).round().astype(int)])


def _settings(maps: Mapping[str, Map]) -> list[Variable]:
    variables = []
    for name, unit, column in zip(SETTINGS, ("kg/h", ""), maps["velocity"].points.T, strict=True):
        lowest, highest, slack = (
            float(column.min()),
            float(column.max()),
            _BEYOND_THE_TABLE * float(np.ptp(column)),
        )
        variables.append(Variable(name, unit, (lowest + highest) / 2, (lowest - slack, highest + slack)))
    return variables


def _bed_height(
    builder: ModelBuilder, known: Mapping[str, Expression], mass: Expression, area: float
) -> Expression:
    porosity = builder.algebraic(Variable("porosity", "", 0.5, (1e-3, 0.99)))
    packed, size = mass / (known["particle_density"] * area), known["particle_size"]
    speed = ca.fmax(known["m_air"], _TRICKLE) / _HOUR / (known["air_density"] * area)
    viscous = 150 * known["air_viscosity"] * speed * (1 - porosity) / size**2
    # Multiplied out, it rises with the porosity and has one root.
    resistance = packed * (viscous + 1.75 * known["air_density"] * speed**2 / size)
    builder.residuals["porosity"] = porosity**3 - resistance / ca.fmax(known["dP"], _FAINTEST)
    return builder.derive(Variable("bed_height", "m"), packed / ca.fmax(1 - porosity, 0.01))


def _drying_potential(builder: ModelBuilder, known: Mapping[str, Expression]) -> Expression:
    def vapour(temperature: Expression) -> Expression:
        return 611.2 * ca.exp(17.62 * temperature / (243.12 + temperature))

    def water(partial_pressure: Expression) -> Expression:
        return 0.622 * partial_pressure / (known["pressure"] - partial_pressure)

    def enthalpy(temperature: Expression, content: Expression) -> Expression:
        return 1006 * temperature + content * (2.501e6 + 1860 * temperature)

    saturated = builder.algebraic(Variable("T_sat", "°C", 50.0, (-30.0, 95.0)))
    given, most = water(known["humidity"] * vapour(known["T_air"])), water(vapour(saturated))
    brought = enthalpy(known["T_air"], given) + 4186 * saturated * (most - given)
    builder.residuals["T_sat"] = (brought - enthalpy(saturated, most)) / 1006
    return builder.derive(Variable("drying_potential", _WETNESS), most - given)
