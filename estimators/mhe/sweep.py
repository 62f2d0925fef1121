"""Solves the linearised MHE problem in time linear in the horizon.

The forward pass is a Kalman filter on the change of the states, which is the Riccati factorisation of the
problem; the backward pass is the Bryson-Frazier smoother. Neither inverts a matrix, so zero process noise
and a singular arrival covariance cost no precision, and the forward pass leaves the covariance of the
estimate and the next arrival cost behind.

A *pin* is a reading of one state at one stage, by which `bounds.py` holds it in place.
"""

import ctypes
from importlib import resources

import numpy as np

from estimators.interface import Array
from estimators.kalman import absorb
from estimators.mhe.linearisation import Linearisation
from estimators.mhe.window import Window
from estimators.native.compiler import Compiler


class Sweep:
    def __init__(self, window: Window, linearisation: Linearisation, compiler: Compiler | None) -> None:
        self._window, self._linearisation = window, linearisation
        (stages, size), sensors = window.states.shape, window.readings.shape[1]
        self.pin_force, self.pin_stiffness = np.zeros((stages, size)), np.zeros((stages, size))
        self.step, self.adjoints = np.zeros((stages, size)), np.zeros((stages, size))
        self.pin_reaction = np.zeros((stages, size))
        """The force that each pin exerts at the solution."""
        self.spread = np.zeros((stages, sensors))
        """The variance of what each sensor measures, just before its reading is taken in."""
        self.covariances = np.zeros((stages, size, size))
        """Each stage's, given the readings up to it."""
        self.next_gap, self.next_covariance = np.zeros(size), np.zeros((size, size))
        """The second stage given only what came before it: the arrival cost of the next window."""

        self._identity = np.eye(size)
        self._stages = stages
        source = resources.files(__package__).joinpath("sweep.c").read_text()
        source = f"#define N {size}\n#define M {sensors}\n{source}"
        library = compiler.library(source) if compiler else None
        self.compiled = library is not None
        if library is not None:
            self._kernel = library.sweep
            self._kernel.restype = None
            self._arrays = [  # in the order of `Arrays` in sweep.c
                window.arrival_covariance,
                linearisation.gaps,
                window.process_variance,
                linearisation.transitions,
                linearisation.observations,
                linearisation.force,
                linearisation.stiffness,
                self.pin_force,
                self.pin_stiffness,
                self.step,
                self.adjoints,
                self.pin_reaction,
                self.spread,
                self.covariances,
                self.next_gap,
                self.next_covariance,
                np.zeros((stages, sensors + size, size + 2)),
            ]
            self._pointers = (ctypes.c_void_p * len(self._arrays))(*(a.ctypes.data for a in self._arrays))

    def run(self, *, pinned: bool = False) -> None:
        if self.compiled:
            self._kernel(self._pointers, self._stages, pinned)
        else:
            self._interpret(pinned)

    def _interpret(self, pinned: bool) -> None:
        linear = self._linearisation
        updates = [self._filter_stage(stage, pinned) for stage in range(self._stages)]
        self.pin_reaction.fill(0.0)
        adjoint = np.zeros(len(self._identity))
        for stage in reversed(range(self._stages)):
            self.step[stage] += self.covariances[stage] @ adjoint
            for pin, row, cross, pull, softened in reversed(updates[stage]):
                reaction = pull - softened * cross.dot(adjoint)
                adjoint = adjoint + row * reaction
                if pin >= 0:
                    self.pin_reaction[stage, pin] = reaction
            self.adjoints[stage] = adjoint
            if stage:
                adjoint = adjoint @ linear.transitions[stage - 1]

    def _filter_stage(self, stage: int, pinned: bool) -> list[tuple[int, Array, Array, float, float]]:
        """Predict one stage and take in its readings. Returns what the backward pass needs of each."""
        window, linear = self._window, self._linearisation
        mean, covariance = self.step[stage], self.covariances[stage]
        if stage == 0:
            mean[:], covariance[:] = linear.gaps[0], window.arrival_covariance
        else:
            transition = linear.transitions[stage - 1]
            mean[:] = linear.gaps[stage] + transition @ self.step[stage - 1]
            carried = transition @ self.covariances[stage - 1] @ transition.T
            covariance[:] = (carried + carried.T) / 2
            covariance.reshape(-1)[:: len(mean) + 1] += window.process_variance[stage]
        if stage == 1:
            self.next_gap[:], self.next_covariance[:] = mean, covariance

        readings = zip(linear.observations[stage], linear.force[stage], linear.stiffness[stage], strict=True)
        terms = [(-1, *reading) for reading in readings]
        for pin in np.flatnonzero(self.pin_stiffness[stage]).tolist() if pinned else ():
            terms.append(
                (pin, self._identity[pin], self.pin_force[stage, pin], self.pin_stiffness[stage, pin])
            )
        updates = []
        for index, (pin, row, force, stiffness) in enumerate(terms):
            cross = row.dot(covariance)
            spread = max(row.dot(cross), 0.0)
            damping = 1.0 / (1.0 + stiffness * spread)
            pull = (force - stiffness * row.dot(mean)) * damping
            mean += cross * pull
            if stiffness:
                absorb(covariance, row, cross, spread, stiffness)
            if pin < 0:
                self.spread[stage, index] = spread
            updates.append((pin, row, cross, pull, stiffness * damping))
        return updates
