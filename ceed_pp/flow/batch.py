"""BatchPowerFlow: many AC load flows of one net, in pandapower's terms."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp import sizes
from ceed_pp.arrays import Floats, rows_of
from ceed_pp.errors import MOST_FAULTS_SHOWN, Faults, option_fault, some_of
from ceed_pp.flow.batch_result import BatchResult
from ceed_pp.flow.outer_loops import OuterLoops, slack_shares
from ceed_pp.flow.rows import Flows
from ceed_pp.flow.schedule import VM, P, Q, VariationBuilder, stored_schedule
from ceed_pp.flow.solver import MAX_ITERATIONS, FlowSolver
from ceed_pp.model.adapter import read_grid
from ceed_pp.model.grid import NO_NODE
from ceed_pp.model.grid_checks import check_grid, check_is_net
from ceed_pp.model.reading import Net, flags, numbers
from ceed_pp.option_checks import check_count, check_number, check_switch

BLOCK_VALUES = 2**21  # rows are solved in blocks of about this many numbers, to bound memory
SAME_SET_POINT_PU = 1e-8


class BatchPowerFlow:
    """Solves many AC load flows of one net, each as `pandapower.runpp` would.

    The net is read once, here; later changes to it have no effect. It needs no cost data.

    Args:
        enforce_q_lims: as in runpp. By default what `net.user_pf_options` says, else False.
        distributed_slack: likewise.
        tolerance_pu: the largest mismatch, per unit of `net.sn_mva`. The default does not depend
            on `sn_mva`, and is tight enough for voltages that are right to 1e-8 pu.
        max_iterations: Newton steps before a row counts as diverged.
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
        self._check_set_points(grid.regulators.vm_pu[None], "vm_pu")
        is_reference = grid.regulators.is_slack
        if distributed_slack:
            is_reference = grid.regulators.node == grid.regulators.node[is_reference].min()
            is_reference &= grid.regulators.is_slack
        tolerance_pu = tolerance_pu and tolerance_pu * net.sn_mva / grid.base_mva
        # The last corrections of a distributed slack are below the tolerance at every single node.
        min_iterations = int(distributed_slack)
        self._solver = FlowSolver(grid, is_reference, tolerance_pu, max_iterations, min_iterations)
        self._is_scheduled = ~grid.regulators.is_slack | bool(distributed_slack)
        self._schedule = stored_schedule(grid, self._is_scheduled)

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
        threads: int = 1,
    ) -> BatchResult:
        """Solve one load flow per row.

        Each argument has shape (rows, len(table)) and stands for that column of the net's table,
        so `scaling` still applies. A single row serves all flows. What is left out stays as
        stored. A row's result depends neither on other rows nor on `threads`.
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
        inputs, rows = self._read_inputs(given, threads)
        links, columns = self._link(inputs)
        flows, gen_rows = self._solver.new_flows(rows), inputs.get(("gen", "p_mw"))
        looped = []
        if self._enforce_q_lims or self._shares is not None:
            loops = OuterLoops(self._solver, links, columns, self._enforce_q_lims, self._shares)
            for block, values, part in _blocks(inputs, flows, loops.columns):
                p_mw = self._scheduled_p_mw(
                    None if gen_rows is None else gen_rows[block], len(values)
                )
                looped.append(loops.solve(values, p_mw, part, threads))
        else:
            variation = links.build(self._solver.position)
            for _, values, part in _blocks(inputs, flows, columns):
                self._solver.solve(variation, values, part, np.arange(len(values)), threads=threads)
        # The caller may reuse its array before the result is read.
        kept_gen_rows = None if gen_rows is None else gen_rows.copy()
        return BatchResult(
            self._grid, flows, partial(self._regulator_powers, flows, kept_gen_rows, looped)
        )

    def _read_inputs(
        self, given: dict[tuple[str, str], ArrayLike | None], threads: int
    ) -> tuple[dict[tuple[str, str], Floats], int]:
        faults = Faults()
        check_count("threads", threads, 1, faults)
        inputs = {
            key: self._as_array(*key, rows, faults)
            for key, rows in given.items()
            if rows is not None
        }
        counts = {len(values) for values in inputs.values()} - {1}
        if len(counts) > 1:
            problem = f"the arguments have different numbers of rows: {some_of(sorted(counts))}"
            faults.append(
                option_fault("solve", problem, "Give each the same number, or a single row")
            )
        rows = max(counts, default=1)
        result_bytes = 16 * rows * (self._grid.node_count + len(self._grid.regulators.nodes))
        sizes.check_size(
            "batch",
            result_bytes,
            sizes.MOST_BATCH_BYTES,
            "bytes of results",
            "Solve fewer rows per call",
        )
        for (et, column), values in inputs.items():
            self._check_values(et, column, values, faults)
        faults.raise_any()
        if self._enforce_q_lims and ("sgen", "q_mvar") in inputs:
            inputs["sgen", "q_mvar"] = inputs["sgen", "q_mvar"].clip(*self._sgen_q_range)
        inputs = {
            key: values if len(values) == rows else np.broadcast_to(values, (rows, values.shape[1]))
            for key, values in inputs.items()
        }
        if (
            any(column == "vm_pu" for _, column in inputs)
            and (self._grid.regulators.group_size > 1).any()
        ):
            vm_pu = np.tile(self._grid.regulators.vm_pu, (rows, 1))
            for (et, column), values in inputs.items():
                if column == "vm_pu":
                    vm_pu[:, self._grid.regulators.et == et] = values[
                        :, self._grid.elements[et].node != NO_NODE
                    ]
            self._check_set_points(vm_pu, "vm_pu, as given to solve")
        return inputs, rows

    def _as_array(self, et: str, column: str, rows: ArrayLike, faults: Faults) -> Floats:
        index = self._grid.elements[et].index
        if isinstance(rows, pd.DataFrame) and set(rows.columns) == set(index):
            rows = rows[index]
        try:
            values = np.atleast_2d(np.asarray(rows, dtype=np.float64))
            if values.ndim == 2 and values.shape[1] == len(index):
                return values
            problem = f"its shape is {values.shape}, but net.{et} has {len(index)} rows"
        except (TypeError, ValueError):
            problem = "it is not an array of numbers"
        faults.append(
            option_fault(f"{et}_{column}", problem, f"Pass an array of shape (rows, {len(index)})")
        )
        return np.ones((1, len(index)))

    def _check_values(self, et: str, column: str, values: Floats, faults: Faults) -> None:
        name, is_valid = f"{et}_{column}", np.isfinite(values)
        if column == "vm_pu":
            is_valid &= values > 0
        for row, position in [] if is_valid.all() else np.argwhere(~is_valid)[:MOST_FAULTS_SHOWN]:
            problem = (
                f"{values[row, position]} is no valid {column} for {et} "
                f"{self._grid.elements[et].index[position]}"
            )
            faults.add(
                name, row, str(position), problem, "Give a finite number, above zero for a voltage"
            )
        if self._enforce_q_lims and et in self._has_capability_curve and column != "vm_pu":
            problem = (
                f"reactive capability curves of net.{et} are not modelled for powers that vary"
            )
            faults.append(option_fault(name, problem, "Set reactive_capability_curve to False"))

    def _check_set_points(self, vm_pu: Floats, column: str) -> None:
        regulators, faults = self._grid.regulators, Faults()
        first = regulators.first_on_node
        for own in np.flatnonzero(
            (np.abs(vm_pu - vm_pu[:, first]) > SAME_SET_POINT_PU).any(axis=0)
        ):
            other = f"{regulators.et[first[own]]} {regulators.element[first[own]]}"
            problem = f"its set point differs from that of {other}, on the same or a fused bus"
            faults.add(
                str(regulators.et[own]),
                regulators.element[own],
                column,
                problem,
                "Give both the same",
            )
        faults.raise_any()

    def _link(self, inputs: dict[tuple[str, str], Floats]) -> tuple[VariationBuilder, int]:
        grid, regulators = self._grid, self._grid.regulators
        links, first = VariationBuilder(grid, self._schedule), 0
        for et, column in inputs:
            elements, own = grid.elements[et], regulators.et == et
            live = np.flatnonzero(elements.node != NO_NODE)
            if column == "vm_pu":
                share = 1 / regulators.group_size[own]
                links.link(first + live, VM, elements.node[live], share, regulators.vm_pu[own])
            else:
                live = live[self._is_scheduled[own]] if et == "gen" else live
                kind, stored = (P, elements.p_mw) if column == "p_mw" else (Q, elements.q_mvar)
                if self._enforce_q_lims and (et, column) == ("sgen", "q_mvar"):
                    stored = np.clip(stored, *self._sgen_q_range)
                links.link_power(
                    et,
                    kind,
                    first + live,
                    elements.node[live],
                    elements.scaling[live],
                    stored[live],
                )
            first += len(elements.index)
        return links, first

    def _scheduled_p_mw(self, gen_rows: Floats | None, rows: int) -> Floats:
        regulators, gens = self._grid.regulators, self._grid.elements["gen"]
        p_mw = np.tile(regulators.p_mw, (rows, 1))
        if gen_rows is not None:
            p_mw[:, regulators.et == "gen"] = (gen_rows * gens.scaling)[:, gens.node != NO_NODE]
        return p_mw * self._is_scheduled

    def _regulator_powers(
        self, flows: Flows, gen_rows: Floats | None, looped: list[tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        regulators = self._grid.regulators
        p_mw = self._scheduled_p_mw(gen_rows, len(flows.status))
        supply_mva = flows.supply[:, regulators.group] * self._grid.base_mva
        if looped:
            amount_mw, q_mvar = (np.concatenate(parts) for parts in zip(*looped, strict=True))
        else:
            offset_mvar, share = regulators.reactive_sharing
            q_mvar = offset_mvar + share * supply_mva.imag
        if self._shares is not None:
            return p_mw + amount_mw[:, None] * self._shares, q_mvar
        return p_mw + supply_mva.real * regulators.equal_shares(regulators.is_slack), q_mvar


def _blocks(
    inputs: dict[tuple[str, str], Floats], flows: Flows, columns: int
) -> Iterator[tuple[slice, Floats, Flows]]:
    """The inputs side by side, in blocks of rows, each with its part of `flows`."""
    rows, block_rows = len(flows.status), max(BLOCK_VALUES // (columns + 1), 256)
    for first in range(0, rows, block_rows):
        block = slice(first, min(first + block_rows, rows))
        parts = [values[block] for values in inputs.values()] or [np.empty((block.stop - first, 0))]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        # Any other layout would make Numba compile the kernel again.
        yield (
            block,
            np.require(values, requirements=["C", "W", "A"]),
            rows_of(flows, block),
        )
