"""The kernel that takes rows of a batch through the Newton iteration, a lane for each."""

from typing import NamedTuple

import numpy as np

from ceed_pp.arrays import Complexes, Floats, Indices, Ints, kernel, subkernel
from ceed_pp.flow import newton
from ceed_pp.flow.lanes import LANES, load, load_pair, only_where, spread, store
from ceed_pp.flow.newton import Workspace
from ceed_pp.flow.pattern import Pattern
from ceed_pp.flow.schedule import HOLDS_Q, VM, P, Q, Variation

CONVERGED, DIVERGED, WEAK_PIVOT = 0, 1, 2
HOPELESS_MISMATCH_PU = 1e9
WEAKEST_SOUND_PIVOT = 1e12  # times smaller than a healthy one

# How to start.
FROM_BASE = 0  # from the shared voltages
FROM_OWN = 1  # from the row's own voltages in `Flows`, unless they are NaN
WITH_BASE_FACTORS = 2  # as FROM_BASE; the first step takes the Jacobian that was factorised there
WITH_BASE_POWER = 3  # and no set point varies, so the first injections are known too
KEEP_FACTORS = 4  # no solve: factorise at the shared voltages, for the two above

MISMATCH, FIRST_MISMATCH, MOVING, WEAKNESS, LOSS = range(5)  # rows of Workspace.notes


class Setup(NamedTuple):
    """What all rows share, by position."""

    load_shares: Floats  # empty if no load depends on voltage
    regulated: Indices  # the positions of Regulators.nodes
    voltage: Floats  # (nodes, 2)
    power: Floats  # (nodes, 2): the injections at `voltage`
    lower: Floats  # (entries, 4): the Jacobian's factors at `voltage`
    upper: Floats  # (upper entries, 4)
    tolerance_pu: float
    min_iterations: int
    max_iterations: int


class Flows(NamedTuple):
    """The solutions, by row. A row that failed holds NaN."""

    voltage: Complexes  # (rows, nodes)
    supply: Complexes  # (rows, regulated nodes): injected there beyond the schedule, in pu
    loss_pu: Floats
    iterations: Ints
    status: Ints


@subkernel
def _load_schedules(variation: Variation, values: Floats, rows: Ints, work: Workspace) -> None:
    for link in range(len(variation.target)):
        store(work.schedule, variation.target[link], load(variation.base, variation.target[link]))
    for lane in range(LANES):
        row = np.uint64(rows[min(lane, len(rows) - 1)])  # spare lanes repeat the last row
        for link in range(len(variation.target)):
            change = variation.factor[link] * values[row, variation.column[link]]
            work.schedule[variation.target[link], lane] += change


@subkernel
def _load_voltages(
    pattern: Pattern, setup: Setup, start: int, flows: Flows, rows: Ints, work: Workspace
) -> None:
    nodes = len(pattern.node)
    for at in range(nodes):
        store(work.voltage, at, load_pair(setup.voltage, at))
    if start == WITH_BASE_POWER:
        for at in range(nodes):
            store(work.power, at, load_pair(setup.power, at))
        return
    for lane in range(LANES if start == FROM_OWN else 0):
        row = np.uint64(rows[min(lane, len(rows) - 1)])
        if not np.isnan(flows.voltage[row, 0].real):
            for at in range(nodes):
                voltage = flows.voltage[row, pattern.node[at]]
                work.voltage[at, 0, lane], work.voltage[at, 1, lane] = voltage.real, voltage.imag
    for at in setup.regulated:
        real, imag = load_pair(work.voltage, at)
        growth = load(work.schedule, VM * nodes + at) / np.sqrt(real * real + imag * imag) - 1.0
        growth = only_where(1.0 - load(work.schedule, HOLDS_Q * nodes + at), growth)
        store(work.voltage, at, (real + real * growth, imag + imag * growth))


@subkernel
def _review(setup: Setup, iteration: int, flows: Flows, rows: Ints, notes: Floats) -> bool:
    """End the lanes that have converged or are hopeless. Returns whether any moves on."""
    any_moves = False
    for lane in range(len(rows)):
        if notes[MOVING, lane]:
            row, mismatch = rows[lane], notes[MISMATCH, lane]
            flows.iterations[row] = iteration
            if iteration == 0:
                flows.status[row], notes[FIRST_MISMATCH, lane] = DIVERGED, mismatch
            is_solved = mismatch < setup.tolerance_pu and iteration >= setup.min_iterations
            if is_solved:
                flows.status[row] = CONVERGED
            moves = (
                not is_solved
                and mismatch < HOPELESS_MISMATCH_PU
                and iteration < setup.max_iterations
            )
            notes[MOVING, lane] = moves
            any_moves |= moves
    return any_moves


@subkernel
def _blame_pivots(flows: Flows, rows: Ints, notes: Floats) -> None:
    """A flow that has run away already has wild pivots, but pivoting would not save it."""
    for lane in range(len(rows)):
        is_on_track = notes[MOVING, lane] and notes[MISMATCH, lane] <= notes[FIRST_MISMATCH, lane]
        if is_on_track and notes[WEAKNESS, lane] > WEAKEST_SOUND_PIVOT:
            flows.status[rows[lane]] = WEAK_PIVOT


@subkernel
def _iterate(
    pattern: Pattern, setup: Setup, start: int, flows: Flows, rows: Ints, work: Workspace
) -> None:
    """Step until every lane has ended. A lane that has ended keeps its voltages exactly."""
    notes = work.notes
    for lane in range(LANES):
        notes[MOVING, lane] = lane < len(rows)
    kept = setup.lower[: len(setup.lower) if start == KEEP_FACTORS else 0]
    for iteration in range(setup.max_iterations + 1):
        if iteration > 0 or start != WITH_BASE_POWER:
            newton.measure_power(pattern, work)
        store(notes, MISMATCH, newton.measure_mismatch(pattern, setup.load_shares, work))
        if not _review(setup, iteration, flows, rows, notes) and start != KEEP_FACTORS:
            return
        if iteration == 0 and WITH_BASE_FACTORS <= start <= WITH_BASE_POWER:
            newton.substitute_forward(pattern, setup.lower, work)
            newton.take_step(pattern, setup.upper, work, load(notes, MOVING))
        else:
            store(notes, WEAKNESS, newton.eliminate(pattern, setup.load_shares, work, kept))
            if start == KEEP_FACTORS:
                return
            _blame_pivots(flows, rows, notes)
            newton.take_step(pattern, work.upper, work, load(notes, MOVING))


@subkernel
def _save(pattern: Pattern, setup: Setup, flows: Flows, rows: Ints, work: Workspace) -> None:
    nodes = len(pattern.node)
    loss = spread(0.0)
    for at in range(nodes):
        loss += load_pair(work.power, at)[0]
    store(work.notes, LOSS, loss)
    for group in range(len(setup.regulated)):
        at = setup.regulated[group]
        p, q = load_pair(work.power, at)
        store(
            work.step,
            group,
            (p - load(work.schedule, P * nodes + at), q - load(work.schedule, Q * nodes + at)),
        )
    for lane in range(len(rows)):
        row = np.uint64(rows[lane])
        flows.loss_pu[row] = work.notes[LOSS, lane]
        for at in range(nodes):
            flows.voltage[row, pattern.node[at]] = complex(
                work.voltage[at, 0, lane], work.voltage[at, 1, lane]
            )
        for group in range(len(setup.regulated)):
            flows.supply[row, group] = complex(work.step[group, 0, lane], work.step[group, 1, lane])
        if flows.status[row] != CONVERGED:
            flows.loss_pu[row] = np.nan
            for node in range(nodes):
                flows.voltage[row, node] = complex(np.nan, np.nan)
            for group in range(len(setup.regulated)):
                flows.supply[row, group] = complex(np.nan, np.nan)


@kernel
def solve_rows(
    pattern: Pattern,
    setup: Setup,
    variation: Variation,
    values: Floats,
    rows: Ints,
    start: int,
    work: Workspace,
    flows: Flows,
) -> int:
    """Solve the listed rows of `values` into the same rows of `flows`. Returns how many failed."""
    for slot in range(len(variation.base)):
        store(work.schedule, slot, load(variation.base, slot))
    for first in range(0, len(rows), LANES):
        group = rows[first : first + LANES]
        _load_schedules(variation, values, group, work)
        _load_voltages(pattern, setup, start, flows, group, work)
        _iterate(pattern, setup, start, flows, group, work)
        _save(pattern, setup, flows, group, work)
    failed = 0
    for row in rows:
        failed += flows.status[row] != CONVERGED
    return failed
