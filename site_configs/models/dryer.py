"""A stand-in for a continuous fluid-bed dryer, in Pyomo.DAE with time in minutes.

Wet granules pass through two stirred zones. The air takes up water in proportion to the moisture above
equilibrium, and faster from a warmer bed. The constants are plausible, and fitted to no real dryer.
"""

import pyomo.environ as pyo
from pyomo import dae


def build():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 60))
    m.zones = pyo.RangeSet(2)

    m.holdup = pyo.Param(initialize=0.5, mutable=True)  # kg of dry solids in each zone
    m.drying_rate = pyo.Param(initialize=0.9, mutable=True)  # 1/min at 40 °C
    m.feed_moisture = pyo.Param(initialize=0.2, mutable=True)  # kg of water per kg of solids
    m.equilibrium = pyo.Param(initialize=0.01, mutable=True)
    m.air_capacity = pyo.Param(initialize=2.5, mutable=True)  # kJ/(min K)
    m.bed_capacity = pyo.Param(initialize=3.0, mutable=True)  # kJ/K, with the walls
    m.latent_heat = pyo.Param(initialize=2400)  # kJ/kg

    m.feed = pyo.Var(m.t, initialize=10)  # kg/h of dry solids
    m.T_air = pyo.Var(m.t, initialize=70)

    m.moisture = pyo.Var(m.t, m.zones, bounds=(0, 1), initialize=lambda _, t, zone: {1: 0.06, 2: 0.024}[zone])
    m.T_bed = pyo.Var(m.t, initialize=42)
    m.evaporation = pyo.Var(m.t, m.zones)  # kg/min
    m.d_moisture = dae.DerivativeVar(m.moisture, wrt=m.t)
    m.d_T_bed = dae.DerivativeVar(m.T_bed, wrt=m.t)

    @m.Constraint(m.t, m.zones)
    def drying(m, t, zone):
        rate = m.drying_rate * pyo.exp((m.T_bed[t] - 40) / 25)
        return m.evaporation[t, zone] == rate * m.holdup * (m.moisture[t, zone] - m.equilibrium)

    @m.Constraint(m.t, m.zones)
    def water_balance(m, t, zone):
        entering = m.feed_moisture if zone == 1 else m.moisture[t, zone - 1]
        carried = m.feed[t] / 60 * (entering - m.moisture[t, zone])
        return m.holdup * m.d_moisture[t, zone] == carried - m.evaporation[t, zone]

    @m.Constraint(m.t)
    def heat_balance(m, t):
        cooling = m.latent_heat * sum(m.evaporation[t, zone] for zone in m.zones)
        return m.bed_capacity * m.d_T_bed[t] == m.air_capacity * (m.T_air[t] - m.T_bed[t]) - cooling

    @m.Expression(m.t)
    def LOD(m, t):
        """The product's loss on drying: water as a share of the wet mass."""
        return m.moisture[t, 2] / (1 + m.moisture[t, 2])

    return m
