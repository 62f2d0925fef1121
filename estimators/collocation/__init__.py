"""The formulation of Liu et al. in Pyomo.DAE. Import it only when chosen, as Pyomo is slow to load."""
