"""BatchPowerFlow: many AC load flows of one net, in pandapower's terms."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Floats, rows_of, sum_by
from ceed_pp.common.checks import check_count, check_number, check_switch
from ceed_pp.common.outage_sets import OutageSet, outage_sets
from ceed_pp.errors import Faults
from ceed_pp.network.columns import UNIT_TABLES
from ceed_pp.network.controllers import active_controllers, warn_of_controllers
from ceed_pp.network.grid import NO_NODE
from ceed_pp.network.grid_checks import check_grid
from ceed_pp.network.reading import read_grid
from ceed_pp.network.tables import Net, check_is_net, flags, numbers
from ceed_pp.powerflow.batch_inputs import Column, check_set_points, read_inputs
from ceed_pp.powerflow.batch_result import BatchResult
from ceed_pp.powerflow.iteration import Flows
from ceed_pp.powerflow.outages import OutageEffects, OutageModel, marks
from ceed_pp.powerflow.outer_loops import OuterLoops, Sharing, slack_shares
from ceed_pp.powerflow.solver import MAX_ITERATIONS, FlowSolver
from ceed_pp.powerflow.specification import (
    VM,
    P,
    Q,
    Variation,
    VariationBuilder,
    stored_specification,
)

BLOCK_VALUES = 2**21  # rows are solved in blocks of about this many numbers, to bound memory


class BatchPowerFlow:
    """Solves many AC load flows of one net, each as `pandapower.runpp` would.

    The net is read once, here; later changes to it have no effect. It needs no cost data.

    Args:
        net: a pandapower net.
        enforce_q_lims: as in runpp. By default what `net.user_pf_options` says, else False.
        distributed_slack: likewise.
        tolerance_pu: the largest mismatch, per unit of `net.sn_mva`. The default does not depend
            on `sn_mva`, and is tight enough for voltages that are right to 1e-8 pu.
        max_iterations: Newton steps before a row counts as diverged.

    Raises:
        InputError: with every fault of the net and the options.
    """

    def __init__(
        self,
        net: Net,
        *,
        enforce_q_lims: bool | None = None,
        distributed_slack: bool | None = None,
        tolerance_pu: float | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        check_is_net(net)
        stored = net.get("user_pf_options", {})
        if enforce_q_lims is None:
            enforce_q_lims = stored.get("enforce_q_lims", False)
        if distributed_slack is None:
            distributed_slack = stored.get("distributed_slack", False)
        faults = Faults()
        check_switch("enforce_q_lims", enforce_q_lims, faults)
        check_switch("distributed_slack", distributed_slack, faults)
        check_count("max_iterations", max_iterations, 1, faults)
        check_number("tolerance_pu", tolerance_pu, faults, above=0, optional=True)
        check_grid(net, faults)
        warn_of_controllers(active_controllers(net))
        faults.raise_any()

        self._enforce_q_lims = bool(enforce_q_lims)
        self._grid = grid = read_grid(net, self._enforce_q_lims)
        self._shares = slack_shares(grid) if distributed_slack else None
        self._sgen_q_range = (
            numbers(net.sgen, "min_q_mvar", -np.inf),
            numbers(net.sgen, "max_q_mvar", np.inf),
        )
        self._has_capability_curve = {
            et for et in ("gen", "sgen") if flags(net[et], "reactive_capability_curve", False).any()
        }
        check_set_points(grid, grid.regulators.vm_pu[None], "vm_pu")
        is_reference = grid.regulators.is_slack
        if distributed_slack:
            is_reference = grid.regulators.node == grid.regulators.node[is_reference].min()
            is_reference &= grid.regulators.is_slack
        tolerance_pu = tolerance_pu and tolerance_pu * net.sn_mva / grid.base_mva
        self._solver = FlowSolver(grid, is_reference, tolerance_pu, max_iterations)
        self._is_specified = ~grid.regulators.is_slack | bool(distributed_slack)
        self._linked: dict[tuple[Column, ...], Variation | OuterLoops] = {}

    def solve(
        self,
        *,
        gen_p_mw: ArrayLike | None = None,
        gen_vm_pu: ArrayLike | None = None,
        ext_grid_vm_pu: ArrayLike | None = None,
        sgen_p_mw: ArrayLike | None = None,
        sgen_q_mvar: ArrayLike | None = None,
        load_p_mw: ArrayLike | None = None,
        load_q_mvar: ArrayLike | None = None,
        storage_p_mw: ArrayLike | None = None,
        storage_q_mvar: ArrayLike | None = None,
        outages: Sequence[Any] | None = None,
        threads: int = 1,
    ) -> BatchResult:
        """Solve one load flow per row.

        Each argument has shape (rows, len(table)) and stands for that column of the net's table,
        so `scaling` still applies. A single row serves all flows. What is left out stays as
        stored. A row's result depends neither on other rows nor on `threads`.

        Args:
            gen_p_mw: each gen's active power.
            gen_vm_pu: each gen's voltage set point.
            ext_grid_vm_pu: each ext_grid's voltage set point.
            sgen_p_mw: each sgen's active power.
            sgen_q_mvar: its reactive power.
            load_p_mw: each load's active power.
            load_q_mvar: its reactive power.
            storage_p_mw: each store's active power, positive when it charges.
            storage_q_mvar: its reactive power.
            outages: for each row an element that is out, such as `("line", 3)`; a list of those
                that are out together; or None. It may be a line, trafo, trafo3w, impedance, gen,
                sgen or storage. Buses that are cut off from every slack are dropped, as in runpp.
            threads: how many threads share the rows.

        Returns:
            The flows. One that does not converge holds NaN, and raises no error.

        Raises:
            InputError: if an array has the wrong shape, or a value is not finite.
        """
        given = {
            ("gen", "p_mw"): gen_p_mw,
            ("gen", "vm_pu"): gen_vm_pu,
            ("ext_grid", "vm_pu"): ext_grid_vm_pu,
            ("sgen", "p_mw"): sgen_p_mw,
            ("sgen", "q_mvar"): sgen_q_mvar,
            ("load", "p_mw"): load_p_mw,
            ("load", "q_mvar"): load_q_mvar,
            ("storage", "p_mw"): storage_p_mw,
            ("storage", "q_mvar"): storage_q_mvar,
        }
        sets = None if outages is None else outage_sets(outages)
        inputs, rows = self._read(given, threads, 1 if sets is None else len(sets))
        out = None if sets is None else self._take_out(sets * (rows // (len(sets) or 1)), inputs)
        if (columns := tuple(inputs)) not in self._linked:
            self._linked[columns] = self._link(columns)
        linked = self._linked[columns]
        flows = self._solver.new_flows(rows)
        # A copy, since the caller may reuse its array before the result is read.
        gen_rows = inputs["gen", "p_mw"].copy() if ("gen", "p_mw") in inputs else None
        looped = []
        if isinstance(linked, OuterLoops):
            for block, values in _blocks(inputs, rows, linked.columns):
                gen_block = None if gen_rows is None else gen_rows[block]
                p_mw = self._specified_p_mw(gen_block, len(values))
                effects = out.rows(block) if out else None
                flow_block = rows_of(flows, block)
                looped.append(
                    self._solve_looped(linked, values, p_mw, flow_block, threads, effects)
                )
        else:
            width = sum(values.shape[1] for values in inputs.values())
            for block, values in _blocks(inputs, rows, width):
                every_row = np.arange(len(values))
                changes = rows_of(out.changes, block) if out else None
                self._solver.solve(
                    linked, values, rows_of(flows, block), every_row, False, threads, changes
                )
        find_powers = partial(self._regulator_powers, flows, gen_rows, looped, out)
        load_rows = inputs["load", "p_mw"].copy() if out and ("load", "p_mw") in inputs else None
        find_lost_load = partial(self._lost_load_mw, out, load_rows)
        return BatchResult(self._grid, flows, find_powers, out, find_lost_load)

    def _solve_looped(
        self,
        loops: OuterLoops,
        values: Floats,
        p_mw: Floats,
        flows: Flows,
        threads: int,
        outages: OutageEffects | None,
    ) -> tuple[Floats, Floats]:
        """By row and regulator: its part of the distributed slack in MW, and its Q in Mvar."""
        count, sharing = p_mw.shape[1], None
        is_out = marks(outages.regulator, count) if outages else np.zeros(p_mw.shape, dtype=bool)
        moves = values.shape[1] + np.arange(count)
        if self._shares is not None:
            room_mw = np.tile([-np.inf, np.inf], (count, 1))
            sharing = Sharing(moves, np.zeros(count, np.int64), room_mw, self._shares * ~is_out)
        range_mvar = self._grid.regulators.q_range_mvar if self._enforce_q_lims else None
        flows.voltage[:, 0] = np.nan  # so each row starts from the stored operating point
        values, changes = np.hstack([values, np.zeros(p_mw.shape)]), outages and outages.changes
        settled = loops.solve(values, p_mw, flows, threads, changes, is_out, range_mvar, sharing)
        return settled.values[:, moves], settled.q_mvar

    @cached_property
    def _outage_model(self) -> OutageModel:
        return OutageModel(self._grid)

    def _take_out(self, sets: tuple[OutageSet, ...], inputs: dict[Column, Floats]) -> OutageEffects:
        """Sets the powers of the units that are out to zero."""
        outages = self._outage_model.outages(sets)
        lost = [
            (row, *key)
            for row, outage in enumerate(sets)
            for key in outage
            if key[0] in UNIT_TABLES
        ]
        for et in {et for _, et, _ in lost}:
            table = self._grid.elements[et]
            rows, labels = np.array(
                [(row, index) for row, lost_et, index in lost if lost_et == et]
            ).T
            for column in ("p_mw",) if et == "gen" else ("p_mw", "q_mvar"):
                values = inputs.get((et, column), getattr(table, column))
                if self._enforce_q_lims and (et, column) == ("sgen", "q_mvar"):
                    values = values.clip(*self._sgen_q_range)
                inputs[et, column] = np.broadcast_to(values, (len(sets), len(table.index))).copy()
                inputs[et, column][rows, pd.Index(table.index).get_indexer(labels)] = 0.0
        return outages

    def _lost_load_mw(self, outages: OutageEffects | None, p_mw: Floats | None) -> Floats | float:
        if not (outages and outages.changes.dead.size):
            return 0.0
        loads, dead = self._grid.elements["load"], outages.changes.dead
        scaling = loads.scaling * (loads.node != NO_NODE)
        if p_mw is None:
            by_node = sum_by(
                loads.node.clip(min=0), loads.p_mw * scaling, self._grid.node_count + 1
            )
            return by_node[dead].sum(axis=1)
        return (p_mw * marks(dead, self._grid.node_count)[:, loads.node]) @ scaling

    def _read(
        self, arguments: dict[Column, ArrayLike | None], threads: int, outage_rows: int
    ) -> tuple[dict[Column, Floats], int]:
        faults = Faults()
        check_count("threads", threads, 1, faults)
        given = {key: rows for key, rows in arguments.items() if rows is not None}
        for et, column in given:
            if self._enforce_q_lims and et in self._has_capability_curve and column != "vm_pu":
                problem = f"capability curves of net.{et} are not modelled for powers that vary"
                remedy = "Set reactive_capability_curve to False"
                faults.add_option(f"{et}_{column}", problem, remedy)
        inputs, rows = read_inputs(self._grid, given, outage_rows, faults)
        if self._enforce_q_lims and ("sgen", "q_mvar") in inputs:
            inputs["sgen", "q_mvar"] = inputs["sgen", "q_mvar"].clip(*self._sgen_q_range)
        return inputs, rows

    def _link(self, columns: tuple[Column, ...]) -> Variation | OuterLoops:
        """How these columns, side by side, enter the load flow."""
        grid, regulators = self._grid, self._grid.regulators
        links = VariationBuilder(grid, stored_specification(grid, self._is_specified))
        first = 0
        for et, column in columns:
            elements = grid.elements[et]
            is_in_table = regulators.et == et
            live = np.flatnonzero(elements.node != NO_NODE)
            if column == "vm_pu":
                share = 1 / regulators.group_size[is_in_table]
                links.link(
                    first + live, VM, elements.node[live], share, regulators.vm_pu[is_in_table]
                )
            else:
                live = live[self._is_specified[is_in_table]] if et == "gen" else live
                kind, stored = (P, elements.p_mw) if column == "p_mw" else (Q, elements.q_mvar)
                if self._enforce_q_lims and (et, column) == ("sgen", "q_mvar"):
                    stored = np.clip(stored, *self._sgen_q_range)
                nodes, scaling = elements.node[live], elements.scaling[live]
                links.link_power(et, kind, first + live, nodes, scaling, stored[live])
            first += len(elements.index)
        if self._enforce_q_lims or self._shares is not None:
            count = len(regulators.node)  # of the columns for their parts of a distributed slack
            links.link(first + np.arange(count), P, regulators.slack_node, 1 / grid.base_mva)
            return OuterLoops(self._solver, links, first + count, grid.island)
        return links.build(self._solver.position)

    def _specified_p_mw(self, gen_rows: Floats | None, rows: int) -> Floats:
        regulators = self._grid.regulators
        gens = self._grid.elements["gen"]
        p_mw = np.tile(regulators.p_mw, (rows, 1))
        if gen_rows is not None:
            p_mw[:, regulators.et == "gen"] = (gen_rows * gens.scaling)[:, gens.node != NO_NODE]
        return p_mw * self._is_specified

    def _regulator_powers(
        self,
        flows: Flows,
        gen_rows: Floats | None,
        looped: list[tuple[Floats, Floats]],
        outages: OutageEffects | None,
    ) -> tuple[Floats, Floats]:
        regulators = self._grid.regulators
        p_mw = self._specified_p_mw(gen_rows, len(flows.status))
        is_out = marks(outages.regulator, p_mw.shape[1]) if outages else None
        p_mw *= 1 if is_out is None else ~is_out
        supply_mva = flows.supply[:, regulators.group] * self._grid.base_mva
        if looped:
            moves_mw, q_mvar = (np.concatenate(parts) for parts in zip(*looped, strict=True))
        else:
            q_mvar = regulators.shared_q_mvar(supply_mva.imag, is_out)
        if self._shares is not None:
            p_mw += moves_mw
        return p_mw + supply_mva.real * regulators.equal_shares(regulators.is_slack), q_mvar


def _blocks(inputs: dict[Column, Floats], rows: int, width: int) -> Iterator[tuple[slice, Floats]]:
    """The inputs side by side, in blocks of rows."""
    block_rows = max(BLOCK_VALUES // (width + 1), 256)
    for first in range(0, rows, block_rows):
        block = slice(first, min(first + block_rows, rows))
        parts = [values[block] for values in inputs.values()] or [np.empty((block.stop - first, 0))]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        # The kernel gathers from C-ordered rows, and another layout would be compiled anew.
        yield block, values if values.flags.carray else np.array(values, order="C")
