"""How far the fitted constants may be from the true ones."""

import itertools
from dataclasses import dataclass

import numpy as np

from estimators.calibration import noise
from estimators.calibration.fitting import HELD, back_substituted, triangle
from estimators.calibration.problem import Fit, Problem
from estimators.interface import Array

_UNDETERMINED = 1e4  # sizes; the spread that is given to a direction which the data do not touch
_ABSORBED_ABOVE = 0.3  # leverage


@dataclass(frozen=True)
class Uncertainty:
    deviations: Array
    """Each constant's, such that 1.96 of them reach the end of its 95 % interval."""
    correlations: Array


def uncertainty(problem: Problem, fit: Fit) -> Uncertainty:
    """A sandwich estimate: each row's influence on the constants, times the noise that the row really has."""
    count, numbers = len(fit.constants), range(len(fit.traces))
    triangles = [triangle(problem.equations(fit, number, rejecting=True)[0]) for number in numbers]
    ridge = np.diag(np.where(problem.held, HELD, 1 / _UNDETERMINED))
    corners = [rows[len(own) : -1, len(own) : -1] for rows, own in zip(triangles, fit.unknowns, strict=True)]
    root = back_substituted(triangle(np.vstack([ridge, *corners])), np.eye(count))
    covariance = root @ root.T
    variance = ((ridge @ root @ root.T) ** 2).sum(axis=0)
    for number, reduced in enumerate(triangles):
        rows, roots = problem.equations(fit, number, rejecting=True)
        simulation, own = problem.simulations[number], len(fit.unknowns[number])
        first = rows[:, :own] @ back_substituted(reduced[:own, :own], np.eye(own))
        second = (rows[:, own:-1] - first @ reduced[:own, own:-1]) @ root
        basis, influence = np.column_stack([first, second]), second @ root.T
        readings = len(simulation.stretch.sensors)
        variance += (influence[readings:] ** 2).sum(axis=0)

        parts = []
        for sensor in range(len(fit.spreads)):
            kept = np.flatnonzero((simulation.stretch.sensors == sensor) & (roots[:readings] > 0))
            leverages, directions = np.linalg.eigh(basis[kept].T @ basis[kept])
            if count and kept.size:
                absorbed = basis[kept] @ directions[:, leverages > _ABSORBED_ABOVE]
                share = noise.variances(rows[kept, -1], absorbed, influence[kept])
                samples = np.rint(simulation.stretch.positions[kept]).astype(int)
                parts.append(_Part(share, samples, rows[kept, -1], influence[kept]))
        together = sum(_covariance(a, b) for a, b in itertools.combinations(parts, 2))
        variance += sum(part.variance for part in parts) + np.maximum(2 * together, 0.0)
    spread = np.sqrt(covariance.diagonal())
    return Uncertainty(
        np.sqrt(variance) * problem.sizes(fit.constants), covariance / np.outer(spread, spread)
    )


@dataclass(frozen=True)
class _Part:
    """One sensor's in one stretch."""

    variance: Array
    samples: Array
    residuals: Array
    influence: Array


def _covariance(a: _Part, b: _Part) -> Array:
    """Two sensors may err together, as under one draught, and pull a constant the same way."""
    _, ours, theirs = np.intersect1d(a.samples, b.samples, return_indices=True)

    def cosine(x: Array, y: Array) -> Array:
        lengths = np.sqrt((x**2).sum(axis=0) * (y**2).sum(axis=0))
        return np.asarray((x[ours] * y[theirs]).sum(axis=0) / (lengths + 1e-300))

    alike = cosine(a.residuals, b.residuals) * cosine(a.influence, b.influence)
    return np.asarray(alike * np.sqrt(a.variance * b.variance))
