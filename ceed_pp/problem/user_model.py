"""A user's quantity in a local solver's program.

The program holds the network exactly. So only the function is approximated, in the signals that it
reads: a convex model is fitted around a point, the program is solved, and the model is fitted anew
at the solution, until it is right there. If its error does not fall, a proximal term shortens the
steps, as in Svanberg's conservative convex approximations.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.network.curves import VALUE, curve_terms
from ceed_pp.objectives import Quantity
from ceed_pp.problem.cutting_planes import ConvexModel, Sampler
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.formulation import Formulation
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.problem.program import ONE, Term
from ceed_pp.problem.scoring import priced_columns
from ceed_pp.problem.user_functions import (
    CURVE_SIGNALS,
    DispatchBatch,
    Signals,
    branch_ends,
    called,
)

MOST_FITS = 25
# The model's error that is accepted, as a share of the function's size. It grows with each fit.
FIRST_ACCURACY, LAST_ACCURACY, ACCURACY_GROWTH = 1e-7, 2e-5, 1.6
SOLVER_NOISE = 1e-9
MOST_PROXIMAL = 100.0  # of the function's size; beyond it, short steps would pass for an optimum
REMEMBERED = 12  # earlier solutions, at which planes are taken
SPREADS = {"vm_pu": 0.1, "va_degree": 10.0, "loading_percent": 100.0}
LEAST_LOADING = 1e-4  # of a rating; it rounds the corner that a current has at zero


@dataclass
class UserModel:
    """Its coordinates are the signals that can move, less the centre's, over their spread."""

    problem: DispatchProblem
    quantity: Quantity
    start: OperatingPoint

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._fits, self._error = 0, np.inf
        self._proximal = self._margin = 0.0
        self._visited: list[Floats] = []
        self._model: ConvexModel | None = None
        state, voltage = np.nan_to_num(self.start.state), self.start.voltage
        self._signals = signals = Signals(self.problem, state[None], voltage[None])
        self._called(1, signals.__getitem__)  # fills in the signals that the function reads
        ranges = [self._range_of(name, signal[0]) for name, signal in signals.items()]
        self._low, self._high, self._spread = np.hstack([np.zeros((3, 0)), *ranges])
        sizes = [signal.shape[1] for signal in signals.values()]
        self._parts = dict(
            zip(signals, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False)
        )
        self._movable = np.flatnonzero(self._spread)
        self._kind = np.arange(len(sizes)).repeat(sizes)[self._movable]

    def _range_of(self, name: str, values: Floats) -> Floats:
        """Shape (3, entries): the least and most that a signal can be, and how far it may move."""
        system, size = self.problem.system, len(values)
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        spread = np.full(size, SPREADS.get(name, np.abs(values).max(initial=0) or 1.0))
        if name == "unit_p_mw":
            spread = np.ptp(system.likely_window_mw, axis=1)
            low, high = system.units.window_mw.T
        elif name == "unit_q_mvar":
            spread = np.maximum(np.abs(system.likely_window_mw).max(axis=1), spread)
        elif name == "loading_percent":
            low[:] = 0.0
            is_unrated = branch_ends(system.grid)[:, 0] == len(system.grid.ends.node)
            spread[is_unrated] = 0.0
        return np.array([low, high, spread])

    def _called(self, rows: int, signal: Callable[[str], Floats]) -> Floats:
        batch = DispatchBatch(self.problem, np.zeros(rows, dtype=np.int64), signal)
        with np.errstate(all="ignore"):
            return called(self.quantity, batch)

    def _joined(self, signals: Signals) -> Floats:
        return np.concatenate([np.zeros(0), *(signals[name][0] for name in self._parts)])

    def _coordinates(self, joined: Floats) -> Floats:
        return (joined - self._centre)[self._movable] / self._spread[self._movable]

    def _function(self, coordinates: Floats) -> Floats:
        joined = np.tile(self._centre, (len(coordinates), 1))
        joined[:, self._movable] += coordinates * self._spread[self._movable]

        def signal(name: str) -> Floats:
            if name in self._parts:
                return joined[:, self._parts[name]]
            return self._signals[name].repeat(len(joined), axis=0)

        return self._called(len(joined), signal)

    def _fit(self) -> ConvexModel:
        self._centre = self._joined(self._signals)
        low = self._coordinates(self._low).clip(-1, 0)
        high = self._coordinates(self._high).clip(0, 1)
        visited = [self._coordinates(joined) for joined in self._visited[-REMEMBERED:]]
        self._visited.append(self._centre)
        return Sampler(self._function, low, high, self._kind, self._rng).model(visited)

    def add_to(self, formulation: Formulation, period: int) -> Term:
        """A variable that is at least the model, and equals it where it has a price."""
        model = self._model = self._model or self._fit()
        program, size = formulation.program, model.size or 1.0
        (group, intercept, slopes), hessian = model.planes, model.hessian.tocoo()
        self._used = used = np.union1d(slopes.indices, hessian.row).astype(np.int64)
        self._u = u = np.zeros(len(self._movable), dtype=np.int64)
        u[used] = self._add_coordinates(formulation, period, model.may_fall[used])

        _, member, count = np.unique(group, return_inverse=True, return_counts=True)
        highest, slopes = program.variables(np.zeros(len(count))), slopes.tocoo()
        most = np.where(count[member] > 1, np.inf, intercept)
        rows = program.rows(len(group), intercept / size, most / size)
        program.add(rows, 1.0, highest[member])
        program.add(rows[slopes.row], -slopes.data / size, u[slopes.col])

        at_centre = (model.value + self._margin) / size
        (total,) = program.variables(np.array([at_centre]))
        row = program.rows(1, at_centre, at_centre)
        program.add(row, 1.0, total)
        program.add(row.repeat(len(highest)), -1.0, highest)
        program.add(
            row.repeat(hessian.nnz), -hessian.data / (2 * size), u[hessian.row], u[hessian.col]
        )
        program.add(row.repeat(len(used)), -self._proximal / size, u[used], u[used])
        return Term(total, size)

    def _add_coordinates(self, formulation: Formulation, period: int, may_fall: Flags) -> Ints:
        program, entries = formulation.program, self._movable[self._used]
        centre, spread = self._centre[entries], self._spread[entries]
        u = program.variables(np.zeros(len(entries)))
        rows = program.rows(len(entries), -centre / spread, -centre / spread)
        program.add(rows, 1.0, u)
        for name, part in self._parts.items():
            if (is_in := np.isin(entries, part)).any():
                terms = _SignalRows(formulation, rows[is_in], -1 / spread[is_in])
                terms.add(name, entries[is_in] - part[0], self._signals, may_fall[is_in], period)
        return u

    def is_right_at(self, formulation: Formulation, x: Floats, is_capped: bool) -> bool:
        """Whether the model holds at a solution. Otherwise it moves there."""
        if not (model := self._model):  # the program has no use for it
            return True
        signals = _signals_at(formulation, x)
        (value,) = self._called(1, signals.__getitem__)
        u = self._coordinates(self._joined(signals))
        if (angles := self._parts.get("va_degree")) is not None:  # the program has their tangents
            as_solved = self._used[np.isin(self._movable[self._used], angles)]
            u[as_solved] = x[self._u[as_solved]]
        error, step = value - model.at(u), float(u[self._used] @ u[self._used])
        size = abs(model.value) + model.size
        accepted = size * min(FIRST_ACCURACY * ACCURACY_GROWTH**self._fits, LAST_ACCURACY)
        is_accurate = max(abs(error), self._proximal * step) <= accepted
        is_safe = error <= self._proximal * step + self._margin + SOLVER_NOISE * size
        if is_accurate and (is_safe or not is_capped):
            return True
        if is_accurate:  # a cap is strict, so the next solve keeps clear of it
            self._margin = 2 * error
        elif is_safe:
            self._proximal /= 4
        elif error > self._error / 2 and u.any():
            self._proximal = min(max(2 * self._proximal, error / (u @ u)), MOST_PROXIMAL * size)
        self._fits, self._error = self._fits + 1, abs(error)
        self._signals, self._model = signals, None
        return False


def _signals_at(formulation: Formulation, x: Floats) -> Signals:
    """At the solver's own point, whose taps and shunts may lie between steps."""
    problem, layout = formulation.problem, formulation.problem.layout
    state, outputs = np.zeros(layout.size), formulation.outputs
    state[: len(outputs)] = x[outputs] * formulation.base_mva
    priced = priced_columns(problem)
    totals = curve_terms(problem.system.units.curves, priced, state[priced])[..., VALUE].sum(axis=0)
    state[layout.quantity : layout.loss] = totals
    state[layout.loss] = formulation.loss_mw_at(x)
    if not problem.is_ac:
        return Signals(problem, state[None], np.zeros((1, 0), dtype=np.complex128))
    voltage, changes = formulation.rectangular.at(x), formulation.controls.changes_at(x)
    return Signals(problem, state[None], voltage[None], changes[None])


@dataclass
class _SignalRows:
    """Adds `factor` times an entry of a signal to each of `rows`."""

    formulation: Formulation
    rows: Ints
    factor: Floats

    def add(self, name: str, entry: Ints, centre: Signals, may_fall: Flags, period: int) -> None:
        formulation, program = self.formulation, self.formulation.program
        layout = formulation.problem.layout
        if name in CURVE_SIGNALS:
            program.add_total(self.rows[0], self.factor[0], CURVE_SIGNALS[name], period)
        elif name == "loss_mw":
            variable, unit = formulation.add_loss()
            program.add(self.rows, self.factor * unit, variable)
        elif name == "va_degree":
            self._add_angles(entry, centre[name][0, entry])
        elif name == "loading_percent":
            self._add_loadings(entry, centre, may_fall)
        else:
            first = {"unit_p_mw": 0, "unit_q_mvar": layout.q, "vm_pu": layout.vm}[name]
            variables, _, scale = formulation.add_entries(first + entry)
            program.add(self.rows, self.factor * scale, variables)

    def _add_angles(self, node: Ints, centre_degree: Floats) -> None:
        """The variable is the tangent of the turn from the centre."""
        program, voltages = self.formulation.program, self.formulation.rectangular
        real, imag = voltages.real[node], voltages.imag[node]
        cos, sin = np.cos(np.radians(centre_degree)), np.sin(np.radians(centre_degree))
        tangent, rows = program.variables(np.zeros(len(node))), program.rows(len(node))
        program.add(rows, -cos, imag)
        program.add(rows, sin, real)
        program.add(rows, cos, real, tangent)
        program.add(rows, sin, imag, tangent)
        program.add(self.rows, self.factor * np.degrees(1), tangent)
        program.add(self.rows, self.factor * centre_degree, ONE)

    def _add_loadings(self, branch: Ints, centre: Signals, may_fall: Flags) -> None:
        """At least that of each end. Where a higher one may pay, it is that of the worse end."""
        formulation, program = self.formulation, self.formulation.program
        ends, voltages = formulation.grid.ends, formulation.rectangular
        of_branch = branch_ends(formulation.grid)[branch]
        by_end = np.append(centre.end_loading_percent()[0], -1.0)[of_branch]
        is_worse = np.arange(by_end.shape[1]) == by_end.argmax(axis=1)[:, None]
        owner, place = np.nonzero(np.where(may_fall[:, None], is_worse, by_end >= 0))
        end = of_branch[owner, place]
        start = np.hypot(by_end.max(axis=1) / 100, LEAST_LOADING)
        loading = program.variables(start, low=0.0)
        least = np.where(may_fall[owner], -(LEAST_LOADING**2), -np.inf)
        rows = program.rows(len(end), least, -(LEAST_LOADING**2))
        program.add(rows, -1.0, loading[owner], loading[owner])
        per_rating = 1 / ends.rated_current_pu[end]
        start_pu = ends.current_pu(formulation.start_voltage)[end] * per_rating
        for turn in (1, -1j):
            current = program.variables((turn * start_pu).real)
            program.add(definition := program.rows(len(end)), -1.0, current)
            for admittance, node in (
                (ends.self_admittance[end], ends.node[end]),
                (ends.mutual_admittance[end], ends.far_node[end]),
            ):
                program.add(definition, (turn * admittance * per_rating).real, voltages.real[node])
                program.add(definition, -(turn * admittance * per_rating).imag, voltages.imag[node])
            formulation.controls.add_current(
                definition, turn * per_rating, end, voltages.real, voltages.imag
            )
            program.add(rows, 1.0, current, current)
        program.add(self.rows, 100 * self.factor, loading)
