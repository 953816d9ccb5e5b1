"""How the products V_i conj(V_j) of the AC equations enter a program."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.arrays import Complexes, Floats, Ints
from ceed_pp.refine.program import Program
from ceed_pp.search.task import Task


class Voltages(Protocol):
    def add_products(self, rows: Ints, factor: ArrayLike, node: Ints, other: Ints) -> None:
        """Add Re(factor * V[node] * conj(V[other])) to each of `rows`."""


class RectangularVoltages:
    def __init__(self, program: Program, task: Task, start: Complexes) -> None:
        self._program = program
        self.real, self.imag = program.variables(start.real), program.variables(start.imag)
        assert task.solver
        nodes, angle = task.solver.reference_nodes, task.solver.reference_rad
        rows = program.rows(len(nodes))
        program.add(rows, np.sin(angle), self.real[nodes])
        program.add(rows, -np.cos(angle), self.imag[nodes])
        self._reference = nodes[0], np.exp(1j * angle[0])

    def at(self, x: Floats) -> Complexes:
        """All voltages turned by 180 degrees solve the same equations; this undoes that."""
        voltage = x[self.real] + 1j * x[self.imag]
        node, direction = self._reference
        return voltage if (voltage[node] / direction).real >= 0 else -voltage

    def add_products(self, rows: Ints, factor: ArrayLike, node: Ints, other: Ints) -> None:
        add, real, imag = self._program.add, self.real, self.imag
        along = np.real(factor)
        across = np.imag(factor) * (node != other)
        add(rows, along, real[node], real[other])
        add(rows, along, imag[node], imag[other])
        add(rows, -across, imag[node], real[other])
        add(rows, across, real[node], imag[other])
