"""The quadratic programme that brings an estimate within linear constraints."""

import numpy as np

from estimators.interface import Array

_SLACK = 1e-10  # standard deviations; lets an equality stand as two inequalities
_IMMOVABLE = 1e-12  # of the variance that a row would have if no states were correlated


class Projection:
    def __init__(self) -> None:
        from scipy.optimize import nnls  # slow to import, so neither for every site nor in a step

        self._nnls = nnls

    def least_change(self, rows: Array, excesses: Array, root: Array) -> Array | None:
        """The d with `excesses + rows @ d <= 0` that is shortest against the covariance `root @ root.T`.

        None if there is none. With d = root z it is the least distance problem, whose dual is one of
        non-negative least squares. A row along which the estimate cannot move
        is left out.
        """
        turned = rows @ root
        spreads = np.einsum("ij,ij->i", turned, turned)
        movable = spreads > _IMMOVABLE * (rows**2 @ np.einsum("ij,ij->i", root, root))
        lengths = np.sqrt(np.where(movable, spreads, np.inf))
        distances = excesses / lengths
        if not 0 < (furthest := distances.max()) < np.inf:
            return None
        dual = np.empty((len(root) + 1, len(rows)))
        dual[:-1], dual[-1] = turned.T / -lengths, distances / furthest - _SLACK
        wanted = np.zeros(len(dual))
        wanted[-1] = 1.0
        try:
            multipliers, distance = self._nnls(dual, wanted, maxiter=10 * len(rows))
        except (RuntimeError, ValueError):
            return None
        if distance < 1e-7:
            return None
        return np.asarray(root @ (dual[:-1] @ multipliers) * (furthest / distance**2))
