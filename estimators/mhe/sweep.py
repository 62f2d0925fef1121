"""Solves the linearised MHE problem in time linear in the horizon.

The forward pass is a Kalman filter on the change of the states, which is the Riccati factorisation of the
problem; the backward pass is the Bryson-Frazier smoother. Neither inverts a matrix, so zero process noise
and a singular arrival covariance cost no precision, and the forward pass leaves the covariance of the
estimate and the next arrival cost behind.

A *pin* is a reading of one state at one stage, by which `bounds.py` holds it in place.
"""

import ctypes
import functools
from collections.abc import Callable
from importlib import resources

import casadi as ca
import numpy as np

from estimators.mhe.linearisation import Linearisation
from estimators.mhe.sweep_graph import INPUTS, OUTPUTS, sweep_graph
from estimators.mhe.window import Window
from estimators.models.system import System
from estimators.native.buffers import BoundCall
from estimators.native.compiler import Compiler


class Sweep:
    def __init__(
        self, system: System, window: Window, linearisation: Linearisation, compiler: Compiler | None
    ) -> None:
        (stages, size), sensors = window.states.shape, window.readings.shape[1]
        self.pin_force, self.pin_stiffness = np.zeros((stages, size)), np.zeros((stages, size))
        self.step, self.adjoints = np.zeros((stages, size)), np.zeros((stages, size))
        self.pin_reaction = np.zeros((stages, size))
        """The force that each pin exerts at the solution."""
        self.spread = np.zeros((stages, sensors))
        """The variance of what each sensor measures, just before its reading is taken in."""
        self.covariance = np.zeros((size, size))
        """The newest stage's."""
        self.next_gap, self.next_covariance = np.zeros(size), np.zeros((size, size))
        """The second stage given only what came before it: the arrival cost of the next window."""

        held = vars(window) | vars(linearisation) | vars(self)
        arguments, results = ([held[name] for name in names] for names in (INPUTS, OUTPUTS))
        library = compiler.library(_source(linearisation.pattern, sensors)) if compiler else None
        self.compiled = library is not None
        self._kernels: list[Callable[[], object]]
        if library is None:
            graphs = (sweep_graph(system, stages, pinned=pinned) for pinned in (False, True))
            self._kernels = [BoundCall(graph, arguments, results) for graph in graphs]
        else:
            library.workspace_bytes.restype, library.sweep.restype = ctypes.c_size_t, None
            # In the order of `Arrays` in sweep.c, and kept here so that the pointers stay valid.
            self._arrays = [*arguments, *results, np.zeros(library.workspace_bytes(stages), np.uint8)]
            pointers = (ctypes.c_void_p * len(self._arrays))(*(array.ctypes.data for array in self._arrays))
            self._kernels = [functools.partial(library.sweep, pointers, stages, pinned) for pinned in (0, 1)]

    def run(self, *, pinned: bool = False) -> None:
        self._kernels[pinned]()


def _source(pattern: ca.Sparsity, sensors: int) -> str:
    sizes = {"N": pattern.size1(), "M": sensors, "NONZEROS": pattern.nnz()}
    indices = {"ROW_START": pattern.colind(), "COLUMN": pattern.row()}
    lines = [f"#define {name} {size}" for name, size in sizes.items()]
    lines += [f"static const int {name}[] = {{{', '.join(map(str, v))}}};" for name, v in indices.items()]
    return "\n".join([*lines, resources.files(__package__).joinpath("sweep.c").read_text()])
