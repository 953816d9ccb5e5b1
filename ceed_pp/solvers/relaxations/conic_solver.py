"""Solves a conic program by Clarabel, and bounds its minimum from the dual solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ceed_pp.common.arrays import Floats, Ints
from ceed_pp.problem.program import Program
from ceed_pp.solvers.relaxations.underestimate import NoBoundError

OBJECTIVE_SIZE = 100.0
RESIDUAL_SAFETY = 10.0


@dataclass
class ConicProgram:
    """A program's linear rows, with cones in place of its quadratic ones.

    Attributes:
        quadratic: the objective's coefficient of each variable's square.
        size: about how large the minimum is.
        discs: tables of rows, in each of which the first is at least the norm of the others.
        cones: the same for the voltages.
        blocks: the rows of each matrix that is semidefinite.
    """

    program: Program
    quadratic: dict[int, float]
    size: float
    discs: list[Ints]
    cones: list[Ints]
    blocks: list[Ints]

    def solve(self, time_limit_s: float) -> Floats:
        """Returns the solver's last point, whatever its status."""
        self._scale = OBJECTIVE_SIZE / self.size
        self._variables = self.program.variable_table()
        self._price = self._scale * self._variables.price
        self._curvature = np.zeros(len(self._price))
        self._curvature[list(self.quadratic)] = self._scale * np.array([*self.quadratic.values()])
        hessian = sparse.diags_array(2 * self._curvature, format="csc")
        kinds = self._assemble()
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.chordal_decomposition_enable = False
        settings.time_limit = time_limit_s
        settings.max_threads = 1
        self._found = clarabel.DefaultSolver(
            hessian, self._price, self._matrix, self._right, kinds, settings
        ).solve()
        return np.array(self._found.x)

    def dual_value(self) -> float:
        """Of a program that was solved, less a margin for the dual point's residual."""
        if str(status := self._found.status) not in ("Solved", "AlmostSolved"):
            raise NoBoundError(f"Clarabel did not solve the relaxation (status {status})")
        x, dual = np.array(self._found.x), np.array(self._found.z)
        residual = 2 * self._curvature * x + self._price + self._matrix.T @ dual
        margin = RESIDUAL_SAFETY * np.abs(residual) @ np.maximum(np.abs(x), 1.0)
        return float((-self._curvature @ x**2 - self._right @ dual - margin) / self._scale)

    def lagrangian_bound(
        self, voltages: Ints, least_of_voltages: Callable[[Floats], float], largest: Floats
    ) -> float:
        """The Lagrangian's minimum, which is a bound for any multipliers of the right sign.

        So it needs nothing of the solver's status. The voltages' cones are not priced: the minimum
        over those variables is `least_of_voltages` of their prices. No other exceeds its `largest`.
        """
        dual = np.nan_to_num(np.array(self._found.z), posinf=0.0, neginf=0.0)
        first_limit, first_disc, first_cone = self._starts
        dual[first_limit:first_disc] = dual[first_limit:first_disc].clip(min=0)
        discs = dual[first_disc:first_cone].reshape(-1, 3)
        discs[:, 0] = np.maximum(discs[:, 0], np.hypot(discs[:, 1], discs[:, 2]))
        dual[first_cone:] = 0.0
        price = self._price + self._matrix.T @ dual
        low, high = np.clip([self._variables.low, self._variables.high], -largest, largest)
        with np.errstate(divide="ignore", invalid="ignore"):
            x = np.nan_to_num(-price / (2 * self._curvature)).clip(low, high)
        x[voltages] = 0.0
        least = (self._curvature * x + price) @ x + least_of_voltages(price)
        return float((least - self._right @ dual) / self._scale)

    def _assemble(self) -> list[Any]:
        """Clarabel's form: `right - matrix @ x` lies in the kinds of cone that are returned."""
        program = self.program
        rows = program.linear_rows()  # other terms belong to rows that cones stand in for
        linear = sparse.vstack([rows, sparse.eye_array(program.variable_count)], format="csr")
        low, high = np.hstack([program.row_table(), [self._variables.low, self._variables.high]])
        equal = low == high
        is_range = (low < high) & (np.diff(linear.indptr) > 0)
        upper, lower = is_range & np.isfinite(high), is_range & np.isfinite(low)
        conic = np.concatenate(
            [block.ravel() for block in (*self.discs, *self.cones, *self.blocks)]
        )
        parts = [linear[equal], linear[upper], -linear[lower], -rows[conic]]
        self._matrix = sparse.vstack(parts, format="csc")
        self._right = np.concatenate([high[equal], high[upper], -low[lower], np.zeros(len(conic))])
        equations, limits = int(equal.sum()), int(upper.sum() + lower.sum())
        disc_rows = sum(table.size for table in self.discs)
        self._starts = np.cumsum([equations, limits, disc_rows]).tolist()
        cone_sizes = [len(cone) for table in (*self.discs, *self.cones) for cone in table]
        return [
            clarabel.ZeroConeT(equations),
            clarabel.NonnegativeConeT(limits),
            *map(clarabel.SecondOrderConeT, cone_sizes),
            *(clarabel.PSDTriangleConeT(math.isqrt(2 * len(block))) for block in self.blocks),
        ]
