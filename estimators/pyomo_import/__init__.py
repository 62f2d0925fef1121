"""Turns a user's Pyomo.DAE model into a `Model`. Pyomo is imported only with this package."""
