"""What a user's function sees of solved candidates, and the checks on what it returns."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints
from ceed_pp.errors import InputError, error_in, some_of
from ceed_pp.network.curves import COST, EMISSION
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.objectives import Quantity
from ceed_pp.problem.problem import DispatchProblem

LOADED_TABLES = ("line", "trafo", "trafo3w")
OF_A_LOAD_FLOW = ("unit_q_mvar", "vm_pu", "va_degree", "loading_percent")
CURVE_SIGNALS = {"cost": COST, "emission": EMISSION}  # with their places among the quantities


class _UnavailableError(Exception):
    """A function reads a field that this problem lacks. Its arguments are problem and remedy."""


def branch_ends(grid: Grid) -> Ints:
    """For each row of the `LOADED_TABLES`, the places of its rated ends in `grid.ends`.

    Shorter rows are padded with the place after the last end.
    """
    ends, first = grid.ends, 0
    branch = np.full(len(ends.node), -1)
    for et in LOADED_TABLES:
        index = grid.branch_index[et]
        is_rated = (ends.et == et) & np.isfinite(ends.rated_current_pu)
        order = np.argsort(index)
        row = order[np.searchsorted(index, ends.element[is_rated], sorter=order)]
        branch[is_rated] = first + row
        first += len(index)
    end = np.argsort(branch, kind="stable")[np.count_nonzero(branch < 0) :]
    place = np.arange(len(end)) - np.searchsorted(branch[end], branch[end])
    table = np.full((first, place.max(initial=0) + 1), len(branch))
    table[branch[end], place] = end
    return table


def _end_currents_pu(problem: DispatchProblem, voltage: Complexes, changes: Complexes) -> Complexes:
    """`changes` are those of the controls' ports, by row."""
    ends, port = problem.system.grid.ends, problem.system.controls.port
    current, is_end = ends.current_pu(voltage), port < len(ends.node)
    end, (y_self, y_mutual) = port[is_end], np.moveaxis(changes[:, is_end], 2, 0)
    added = y_self * voltage[:, ends.node[end]] + y_mutual * voltage[:, ends.far_node[end]]
    np.add.at(current.T, end, added.T)
    return current


class Signals(dict[str, Floats]):
    """What the fields of a batch follow from, by name. Each has a row per state.

    A signal is worked out when it is first read, so the keys tell what a function depends on.
    """

    def __init__(
        self,
        problem: DispatchProblem,
        states: Floats,
        voltage: Complexes,
        changes: Complexes | None = None,
    ) -> None:
        """`changes` stand in for those of the states' whole steps."""
        self.problem, self._states, self._voltage, self._changes = problem, states, voltage, changes

    def __missing__(self, name: str) -> Floats:
        self[name] = self._find(name)
        return self[name]

    def _find(self, name: str) -> Floats:
        problem, layout, states = self.problem, self.problem.layout, self._states
        if name in OF_A_LOAD_FLOW and not problem.is_ac:
            remedy = "Use losses='ac' on a net with branches"
            raise _UnavailableError("reads a result of the load flow, and none is solved", remedy)
        if name in CURVE_SIGNALS:
            place = CURVE_SIGNALS[name]
            if (lacks := problem.system.units.lacks_curve[:, place]).any():
                lacking = problem.system.units.labels(lacks)
                raise _UnavailableError(
                    f"reads the {name}, which {lacking} lacks", "Add those data"
                )
            return states[:, [layout.quantity + place]]
        if name == "loading_percent":
            by_end = np.pad(self.end_loading_percent(), [(0, 0), (0, 1)])
            return by_end[:, branch_ends(problem.system.grid)].max(axis=2)
        if name == "vm_pu":
            return np.abs(self._voltage)
        if name == "va_degree":
            return np.angle(self._voltage, deg=True)
        if name == "loss_mw":
            return states[:, [layout.loss]]
        return states[:, layout.unit_p if name == "unit_p_mw" else layout.unit_q]

    def end_loading_percent(self) -> Floats:
        problem, changes = self.problem, self._changes
        if changes is None:
            changes = problem.system.controls.changes_at(self._states[:, problem.layout.controls])
        current_pu = _end_currents_pu(problem, self._voltage, changes)
        return 100 * np.abs(current_pu) / problem.system.grid.ends.rated_current_pu


class DispatchBatch:
    """Solved candidates, as the function of a `Quantity` gets them. Arrays have a row for each.

    It has the fields of a `BatchResult`, whose columns follow the rows of the net's tables, and
    four more. Every row has converged. A bus without supply has NaN.
    """

    def __init__(
        self, problem: DispatchProblem, iterations: Ints, signal: Callable[[str], Floats]
    ) -> None:
        self._system, self._iterations, self._signal = problem.system, iterations, signal

    def __len__(self) -> int:
        return len(self._iterations)

    def __repr__(self) -> str:
        return f"<DispatchBatch: {len(self)} candidates>"

    @cached_property
    def cost(self) -> Floats:
        """Per hour, of shape (rows,)."""
        return self._signal("cost")[:, 0].copy()

    @cached_property
    def emission(self) -> Floats:
        """In t/h, of shape (rows,)."""
        return self._signal("emission")[:, 0].copy()

    @cached_property
    def unit_p_mw(self) -> Floats:
        """Shape (rows, units), in the order of `result.units`."""
        return self._signal("unit_p_mw").copy()

    @cached_property
    def unit_q_mvar(self) -> Floats:
        """Shape (rows, units)."""
        return self._signal("unit_q_mvar").copy()

    @property
    def converged(self) -> Flags:
        """Shape (rows,); always true."""
        return np.ones(len(self), dtype=bool)

    @property
    def iterations(self) -> Ints:
        """Newton steps of each row's last solve."""
        return self._iterations.copy()

    @cached_property
    def loss_mw(self) -> Floats:
        """Shape (rows,)."""
        return self._signal("loss_mw")[:, 0].copy()

    @property
    def lost_load_mw(self) -> Floats:
        """Shape (rows,); always zero, since the net is intact."""
        return np.zeros(len(self))

    @cached_property
    def vm_pu(self) -> Floats:
        """Shape (rows, buses)."""
        return self._system.grid.at_buses(self._signal("vm_pu"))

    @cached_property
    def va_degree(self) -> Floats:
        """Shape (rows, buses)."""
        return self._system.grid.at_buses(self._signal("va_degree"))

    @cached_property
    def ext_grid_p_mw(self) -> Floats:
        """Shape (rows, ext_grids)."""
        return self._of_units("ext_grid", "unit_p_mw")

    @cached_property
    def ext_grid_q_mvar(self) -> Floats:
        """Shape (rows, ext_grids)."""
        return self._of_units("ext_grid", "unit_q_mvar")

    @cached_property
    def gen_p_mw(self) -> Floats:
        """Shape (rows, gens)."""
        return self._of_units("gen", "unit_p_mw")

    @cached_property
    def gen_q_mvar(self) -> Floats:
        """Shape (rows, gens)."""
        return self._of_units("gen", "unit_q_mvar")

    @cached_property
    def line_loading_percent(self) -> Floats:
        """By current, of shape (rows, lines)."""
        return self._of_branches("line")

    @cached_property
    def trafo_loading_percent(self) -> Floats:
        """By current, of shape (rows, trafos)."""
        return self._of_branches("trafo")

    @cached_property
    def trafo3w_loading_percent(self) -> Floats:
        """By current, of shape (rows, trafo3ws)."""
        return self._of_branches("trafo3w")

    def _of_units(self, et: str, signal: str) -> Floats:
        is_live = self._system.grid.elements[et].node != NO_NODE
        values = np.zeros((len(self), len(is_live)))
        values[:, is_live] = self._signal(signal)[:, self._system.units.et == et]
        return values

    def _of_branches(self, et: str) -> Floats:
        sizes = [len(self._system.grid.branch_index[table]) for table in LOADED_TABLES]
        parts = np.hsplit(self._signal("loading_percent"), np.cumsum(sizes)[:-1])
        return parts[LOADED_TABLES.index(et)].copy()


def called(quantity: Quantity, batch: DispatchBatch) -> Floats:
    """A number for each row, which need not be finite."""
    try:
        returned = quantity.function(batch)
    except _UnavailableError as error:
        raise fault_of(quantity, *error.args) from None
    except Exception as error:
        problem = f"raised {type(error).__name__}: {error}".rstrip(".")
        remedy = "Correct it. Each field of the batch is an array with a row per candidate"
        raise fault_of(quantity, problem, remedy) from error
    remedy = "Return one real number for each row, as batch.vm_pu.max(axis=1) does"
    try:
        values = np.asarray(returned)
    except ValueError:  # a ragged list
        values = np.array(None)
    if values.dtype.kind not in "fiub":
        what = "complex numbers" if values.dtype.kind == "c" else f"{returned!r:.40}"
        raise fault_of(quantity, f"returned {what}", remedy)
    if values.shape != (len(batch),):
        problem = f"returned the shape {values.shape}, where the batch needs ({len(batch)},)"
        raise fault_of(quantity, problem, remedy)
    return values.astype(np.float64)


def user_values(quantity: Quantity, signals: Signals, iterations: Ints) -> Floats:
    """Of true load flows, for each of which the function must have a value."""
    values = called(quantity, DispatchBatch(signals.problem, iterations, signals.__getitem__))
    if np.isfinite(values).all():
        return values
    remedy = "Return a finite number for any solved candidate, also one that breaches limits"
    grid = signals.problem.system.grid
    dead = grid.bus_index[grid.bus_node == NO_NODE]
    if len(dead) and signals.keys() & {"vm_pu", "va_degree"}:
        remedy = f"Bus {some_of(dead)} has no supply, and so NaN: use np.nansum, np.nanmax or such"
    first = values[~np.isfinite(values)][0]
    raise fault_of(quantity, f"returned {'NaN' if np.isnan(first) else first}", remedy)


def fault_of(quantity: Quantity, problem: str, remedy: str) -> InputError:
    return error_in(f"quantity {quantity.name!r}", f"its function {problem}", remedy)
