"""Checks the rows that a user gives to a batch of load flows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ceed_pp.common import sizes
from ceed_pp.common.arrays import Floats
from ceed_pp.errors import MOST_FAULTS_SHOWN, Faults, some_of
from ceed_pp.network.grid import NO_NODE, SAME_SET_POINT_PU, Grid

Column = tuple[str, str]  # a table of the net, and one of its columns


def read_inputs(
    grid: Grid, given: Mapping[Column, ArrayLike], outage_rows: int, faults: Faults
) -> tuple[dict[Column, Floats], int]:
    """Arrays that all have the same number of rows, and that number. Raises the `faults` too."""
    inputs = {key: _as_array(grid, *key, rows, faults) for key, rows in given.items()}
    counts = {outage_rows, *map(len, inputs.values())} - {1}
    if len(counts) > 1:
        problem = f"the arguments have different numbers of rows: {some_of(sorted(counts))}"
        faults.add_option("solve", problem, "Give each the same number, or a single row")
    rows = max(counts, default=1)
    result_bytes = 16 * rows * (grid.node_count + len(grid.regulators.nodes))
    sizes.check_result_bytes("batch", result_bytes, "Solve fewer rows per call")
    for key, values in inputs.items():
        _check_values(grid, *key, values, faults)
    faults.raise_any()

    for key, values in inputs.items():
        if len(values) != rows:
            inputs[key] = np.broadcast_to(values, (rows, values.shape[1]))
    set_points = {et: values for (et, column), values in inputs.items() if column == "vm_pu"}
    if set_points and (grid.regulators.group_size > 1).any():
        vm_pu = np.tile(grid.regulators.vm_pu, (rows, 1))
        for et, values in set_points.items():
            vm_pu[:, grid.regulators.et == et] = values[:, grid.elements[et].node != NO_NODE]
        check_set_points(grid, vm_pu, "vm_pu, as given to solve")
    return inputs, rows


def check_set_points(grid: Grid, vm_pu: Floats, column: str) -> None:
    """`vm_pu` has shape (rows, regulators)."""
    regulators = grid.regulators
    faults = Faults()
    first = regulators.first_on_node
    differs = (np.abs(vm_pu - vm_pu[:, first]) > SAME_SET_POINT_PU).any(axis=0)
    for regulator in np.flatnonzero(differs):
        other = regulators.label(first[regulator])
        problem = f"its set point differs from that of {other}, on the same or a fused bus"
        remedy = "Give both the same"
        faults.add(
            str(regulators.et[regulator]), regulators.element[regulator], column, problem, remedy
        )
    faults.raise_any()


def _as_array(grid: Grid, et: str, column: str, rows: ArrayLike, faults: Faults) -> Floats:
    index = grid.elements[et].index
    if isinstance(rows, pd.DataFrame) and set(rows.columns) == set(index):
        rows = rows[index]
    try:
        values = np.atleast_2d(np.asarray(rows, dtype=np.float64))
        if values.ndim == 2 and values.shape[1] == len(index):
            return values
        problem = f"its shape is {values.shape}, but net.{et} has {len(index)} rows"
    except (TypeError, ValueError):
        problem = "it is not an array of numbers"
    faults.add_option(f"{et}_{column}", problem, f"Pass an array of shape (rows, {len(index)})")
    return np.ones((1, len(index)))


def _check_values(grid: Grid, et: str, column: str, values: Floats, faults: Faults) -> None:
    is_valid = np.isfinite(values)
    if column == "vm_pu":
        is_valid &= values > 0
    if is_valid.all():
        return
    for row, position in np.argwhere(~is_valid)[:MOST_FAULTS_SHOWN]:
        element = grid.elements[et].index[position]
        problem = f"{values[row, position]} is no valid {column} for {et} {element}"
        remedy = "Give a finite number, above zero for a voltage"
        faults.add(f"{et}_{column}", row, str(position), problem, remedy)
