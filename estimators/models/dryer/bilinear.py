"""The moisture equation on a grid, in bilinear form (equations 7 to 11), and its H2 reduction (12 to 15).

    dc/dt = (h₁ Q₁ + h₂ Q₂ + h₃ Q₃ - h₄ I) c + h₁ b c_in

Lengths are in bed lengths, so h is the velocity, the dispersion, the drying rate and the hold-up's relative
growth, all per second. The paper takes -I as the linear part. Here that is the bed at its usual point, and
the bilinear terms are departures from it, so that the norm weighs what the bed really does.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded, subspace_angles
from scipy.sparse.linalg import splu, spsolve

from estimators.interface import Array

USUAL_DRYING = 3.0  # per residence time; leaves a sixth of the moisture
_MOST_ITERATIONS = 100
_STEP = 0.01  # residence times
_SETTLED = 1e-4  # radians between one basis and the next


@dataclass(frozen=True)
class Bilinear:
    transport: tuple[Any, Any, Any]
    """Q₁, Q₂ and Q₃: sparse on the grid, and dense once reduced."""
    inlet: Array

    def matrix(self, peclet: float, drying: float) -> Any:
        """With time in residence times."""
        convection, dispersion, loss = self.transport
        return convection + dispersion / peclet + drying * loss

    def projected(self, trial: Array, test: Array) -> "Bilinear":
        """c = trial @ reduced, and reduced = test @ c."""
        convection, dispersion, loss = (test @ (term @ trial) for term in self.transport)
        return Bilinear((convection, dispersion, loss), test @ self.inlet)


def on_a_grid(cells: int) -> Bilinear:
    """Upwind convection and central dispersion, with Danckwerts's conditions at the ends."""
    ones, ends = np.ones(cells), np.r_[1.0, np.full(cells - 2, 2.0), 1.0]
    convection = sparse.diags_array([ones[1:], -ones], offsets=[-1, 0]) * cells
    dispersion = sparse.diags_array([ones[1:], -ends, ones[1:]], offsets=[-1, 0, 1]) * cells**2
    loss = sparse.diags_array(-np.exp(-np.arange(cells) / cells))
    return Bilinear((convection.tocsc(), dispersion.tocsc(), loss.tocsc()), np.eye(1, cells)[0] * cells)


def h2_bases(cells: int, order: int, peclet: float) -> Array:
    """The trial basis, and the transposed test basis, that keep the H2 error of the profile small.

    They are the fixed point of two generalised Sylvester equations. Each bilinear
    term gets a tenth of the strength at which the norm would cease to exist. The inlet is weighted by a lag
    of one residence time: the plain norm spends the order on impulses, and misses a steady outlet by 40 %.
    """
    full = on_a_grid(cells)
    linear = full.matrix(peclet, USUAL_DRYING)
    strengths = [0.2 / peclet, 0.05 / (peclet * cells**2), 0.2 * USUAL_DRYING]
    large = [linear, *(np.sqrt(s) * term for s, term in zip(strengths, full.transport, strict=True))]
    lagged = spsolve(sparse.eye_array(cells, format="csc") - linear, full.inlet)
    trial = test = _canonical(_leading_shapes(linear, full.inlet, order))
    for _ in range(_MOST_ITERATIONS):
        reducing = np.linalg.solve(test.T @ trial, test.T)
        small, inlet = [reducing @ (matrix @ trial) for matrix in large], reducing @ full.inlet
        forcing = np.outer(full.inlet, np.linalg.solve(np.eye(order) - small[0], inlet)) + np.outer(
            lagged, inlet
        )
        reached = _sylvester(large, small, forcing)
        seen = _sylvester([matrix.T for matrix in large], [matrix.T for matrix in small], trial)
        before, trial, test = trial, _canonical(reached), _canonical(seen)
        if subspace_angles(before, trial).max() < _SETTLED:
            break
    return np.stack([trial, np.linalg.solve(test.T @ trial, test.T).T])


def steady_error(full: Bilinear, bases: Array, peclet: float) -> float:
    """The largest in the profile over the inlet, for light to heavy drying. Infinite if unstable."""
    reduced, errors = full.projected(bases[0], bases[1].T), []
    for drying in USUAL_DRYING * np.array([0.5, 1.0, 2.0]):
        matrix = reduced.matrix(peclet, drying)
        if not np.isfinite(matrix).all() or np.linalg.eigvals(matrix).real.max() >= 0:
            return np.inf
        exact = spsolve(full.matrix(peclet, drying), full.inlet)
        errors.append(np.abs(exact - bases[0] @ np.linalg.solve(matrix, reduced.inlet)).max())
    return float(max(errors))


def _leading_shapes(linear: Any, inlet: Array, order: int) -> Array:
    """Of the response to a step at the inlet. From a poorer start, the iteration need not settle."""
    step, profiles = splu(sparse.eye_array(len(inlet), format="csc") - linear * _STEP), [0 * inlet]
    for _ in range(round(2 / _STEP)):
        profiles.append(step.solve(profiles[-1] + inlet * _STEP))
    return np.asarray(np.linalg.svd(np.array(profiles).T, full_matrices=False)[0][:, :order])


def _sylvester(large: list[Any], small: list[Array], forcing: Array) -> Array:
    """The X of  A X + X Âᵀ + Σ N X N̂ᵀ + forcing = 0, with A and Â first. Row by row it is a banded system."""
    cells, order = forcing.shape
    pairs = [
        (large[0], np.eye(order)),
        (sparse.eye_array(cells), small[0]),
        *zip(large[1:], small[1:], strict=True),
    ]
    whole, width = sum(sparse.kron(left, right) for left, right in pairs).tocoo(), 2 * order - 1
    bands = np.zeros((2 * width + 1, cells * order))
    np.add.at(bands, (width + whole.row - whole.col, whole.col), whole.data)
    return np.asarray(solve_banded((width, width), bands, -forcing.ravel()).reshape(cells, order))


def _cosines(cells: int, order: int) -> Array:
    return np.asarray(np.cos(np.pi * np.outer((np.arange(cells) + 0.5) / cells, np.arange(order))))


def _canonical(basis: Array) -> Array:
    """Orthogonal columns with a mean square of 1, that depend on the span alone, so that a saved state keeps
    its meaning if the basis is made again."""
    orthonormal = np.linalg.qr(basis)[0]
    turn, triangle = np.linalg.qr(orthonormal.T @ _cosines(*basis.shape))
    return np.asarray(orthonormal @ turn * np.where(triangle.diagonal() < 0, -1, 1) * np.sqrt(len(basis)))
