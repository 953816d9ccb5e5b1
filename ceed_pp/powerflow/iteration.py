"""The kernel that takes rows of a batch through the Newton iteration, a lane for each."""

from typing import NamedTuple

import numpy as np

from ceed_pp.common.arrays import Complexes, Floats, Indices, Ints
from ceed_pp.common.kernels import LANES, kernel, subkernel
from ceed_pp.powerflow import newton
from ceed_pp.powerflow.changes import Varied, add_changed_currents, apply_changes, undo_changes
from ceed_pp.powerflow.lanes import (
    choose,
    gather,
    group_of,
    load,
    load_pair,
    scatter,
    spread,
    store,
)
from ceed_pp.powerflow.newton import if_live, injected_power, specified
from ceed_pp.powerflow.pattern import Factors, Pattern, Workspace
from ceed_pp.powerflow.specification import HOLDS_Q, VM, P, Q, Variation

CONVERGED, DIVERGED, WEAK_PIVOT = 0, 1, 2
HOPELESS_MISMATCH_PU = 1e9
STEPS_TO_IMPROVE = 4  # many outages have no flow, and by then show it by a mismatch above the first
WEAKEST_SOUND_PIVOT = 1e12  # times smaller than a healthy one

# How to start.
FROM_BASE = 0  # from the shared voltages
WITH_BASE_FACTORS = 1  # likewise, and the first step takes the factors there, unless `varied`
WITH_BASE_CURRENTS = 2  # and no set point varies, so the first currents are known too
FROM_OWN = 3  # from the row's own voltages in `Flows`, unless they are NaN
RESUME = 4  # where the row was set aside
KEEP_FACTORS = 5  # no solve: factorise at the shared voltages

NOTES = 6
MISMATCH, MOVING, WEAKNESS, LOSS, HAS_OWN, EARLIER_STEPS = range(NOTES)  # of Workspace.notes

Group = tuple[int, ...]  # a row for each lane


class Setup(NamedTuple):
    """What all rows share, by position."""

    load_shares: Floats  # empty if no load depends on voltage
    regulated: Indices  # the positions of Regulators.nodes
    voltage: Floats  # (nodes, 2)
    current: Floats  # (nodes, 2): at `voltage`
    factors: Factors  # of the Jacobian at `voltage`
    tolerance_pu: float
    min_iterations: int
    max_iterations: int


class Flows(NamedTuple):
    """The solutions, by row. A row that failed holds NaN."""

    voltage: Complexes  # (rows, nodes)
    supply: Complexes  # (rows, regulated nodes): injected there beyond the specification, in pu
    loss_pu: Floats
    first_mismatch_pu: Floats
    iterations: Ints
    status: Ints


@subkernel
def _load_specifications(
    variation: Variation, values: Floats, group: Group, work: Workspace
) -> None:
    for link in variation.links:
        store(work.specification, link.target, load(variation.base, link.target))
    for link in variation.links:
        change = link.factor * gather(values, group, link.column)
        store(work.specification, link.target, load(work.specification, link.target) + change)


@subkernel
def _load_voltages(
    pattern: Pattern, setup: Setup, start: int, flows: Flows, group: Group, work: Workspace
) -> None:
    if start in (FROM_OWN, RESUME):
        for lane, row in enumerate(group):
            work.notes[HAS_OWN, lane] = not np.isnan(flows.voltage[row, 0].real)
        has_own = load(work.notes, HAS_OWN)
        for at in range(len(pattern.nodes)):
            stored = gather(flows.voltage, group, pattern.nodes[np.uint64(at)].node)
            base = load_pair(setup.voltage, at)
            voltage = choose(has_own, stored[0], base[0]), choose(has_own, stored[1], base[1])
            store(work.voltage, at, voltage)
    else:
        for at in range(len(pattern.nodes)):
            store(work.voltage, at, load_pair(setup.voltage, at))
            store(work.current, at, load_pair(setup.current, at))
    if start in (WITH_BASE_CURRENTS, RESUME):
        return
    for at in setup.regulated:
        real, imag = load_pair(work.voltage, at)
        to_set_point = specified(work, at, VM) / np.sqrt(real * real + imag * imag)
        scale = choose(specified(work, at, HOLDS_Q), spread(1.0), to_set_point)
        store(work.voltage, at, (real * scale, imag * scale))


@subkernel
def _review(
    setup: Setup, varied: Varied | None, steps: int, flows: Flows, group: Group, notes: Floats
) -> int:
    """End the lanes that have converged or are hopeless. Returns how many move on."""
    moving = 0
    for lane, row in enumerate(group):
        if not notes[MOVING, lane]:
            continue
        mismatch = notes[MISMATCH, lane]
        flows.iterations[row] = iterations = int(notes[EARLIER_STEPS, lane]) + steps
        if iterations == 0:
            flows.status[row], flows.first_mismatch_pu[row] = DIVERGED, mismatch
        is_late = varied is not None and iterations >= STEPS_TO_IMPROVE
        most_pu = flows.first_mismatch_pu[row] if is_late else HOPELESS_MISMATCH_PU
        if mismatch < setup.tolerance_pu and iterations >= setup.min_iterations:
            flows.status[row], notes[MOVING, lane] = CONVERGED, False
        elif mismatch < most_pu and iterations < setup.max_iterations:
            moving += 1
        else:
            notes[MOVING, lane] = False
    return moving


@subkernel
def _blame_pivots(flows: Flows, group: Group, notes: Floats) -> None:
    """A flow that has run away already has wild pivots, but pivoting would not save it."""
    for lane, row in enumerate(group):
        is_on_track = notes[MOVING, lane] and notes[MISMATCH, lane] <= flows.first_mismatch_pu[row]
        if is_on_track and notes[WEAKNESS, lane] > WEAKEST_SOUND_PIVOT:
            flows.status[row] = WEAK_PIVOT


@subkernel
def _keep_start(setup: Setup, work: Workspace) -> None:
    """With the kernel's own rounding, so that it makes no difference who works out a current."""
    for at in range(len(work.voltage)):
        store(setup.voltage, at, load_pair(work.voltage, at))
        store(setup.current, at, load_pair(work.current, at))


@subkernel
def _iterate(
    pattern: Pattern,
    varied: Varied | None,
    setup: Setup,
    start: int,
    stragglers: int,
    flows: Flows,
    group: Group,
    work: Workspace,
) -> None:
    """Step until no more lanes than `stragglers` still move."""
    notes = work.notes
    keeps = start == KEEP_FACTORS
    for lane, row in enumerate(group):
        notes[MOVING, lane] = True
        notes[EARLIER_STEPS, lane] = flows.iterations[row] if start == RESUME else 0
    for steps in range(setup.max_iterations + 1):
        if steps > 0 or start != WITH_BASE_CURRENTS:
            newton.measure_currents(pattern, work)
        if varied is not None:
            add_changed_currents(varied, group, work)
        store(notes, MISMATCH, newton.measure_mismatch(pattern, varied, setup.load_shares, work))
        moving = _review(setup, varied, steps, flows, group, notes)
        if keeps:
            _keep_start(setup, work)
        elif moving <= (stragglers if steps > 0 else 0):
            return
        if varied is None and steps == 0 and start in (WITH_BASE_FACTORS, WITH_BASE_CURRENTS):
            newton.substitute_forward(pattern, setup.factors, work)
            newton.substitute_back(pattern, setup.factors.upper, work, load(notes, MOVING))
        else:
            reuses = steps == 0 and start == WITH_BASE_CURRENTS and not len(setup.load_shares)
            weakness = newton.eliminate(
                pattern, varied, setup.load_shares, work, setup.factors, keeps, reuses
            )
            store(notes, WEAKNESS, weakness)
            if keeps:
                return
            _blame_pivots(flows, group, notes)
            newton.substitute_back(pattern, work.upper, work, load(notes, MOVING))


@subkernel
def _save(
    pattern: Pattern,
    varied: Varied | None,
    setup: Setup,
    flows: Flows,
    group: Group,
    work: Workspace,
) -> None:
    loss = spread(0.0)
    for at in range(len(pattern.nodes)):
        loss += if_live(injected_power(work, at)[0], varied, at)
        node = pattern.nodes[np.uint64(at)].node
        scatter(flows.voltage, group, node, load_pair(work.voltage, at))
    for column, at in enumerate(setup.regulated):
        p, q = injected_power(work, at)
        supply = p - specified(work, at, P), q - specified(work, at, Q)
        supply = if_live(supply[0], varied, at), if_live(supply[1], varied, at)
        scatter(flows.supply, group, column, supply)
    store(work.notes, LOSS, loss)
    for lane, row in enumerate(group):
        flows.loss_pu[row] = work.notes[LOSS, lane]
        if flows.status[row] != CONVERGED and not work.notes[MOVING, lane]:
            flows.loss_pu[row] = np.nan
            for node in range(len(pattern.nodes)):
                flows.voltage[row, node] = complex(np.nan, np.nan)
            for column in range(len(setup.regulated)):
                flows.supply[row, column] = complex(np.nan, np.nan)


@subkernel
def _solve_rows(
    pattern: Pattern,
    varied: Varied | None,
    setup: Setup,
    variation: Variation,
    values: Floats,
    rows: Ints,
    start: int,
    work: Workspace,
    flows: Flows,
) -> int:
    """Solve the listed rows of `values` into the same rows of `flows`. Returns how many failed.

    A group does not wait for a few slow rows. They are set aside, and later resumed together,
    which changes no bit of their results.
    """
    for slot in range(len(variation.base)):
        store(work.specification, slot, load(variation.base, slot))
    taken = waiting = 0
    while taken < len(rows) or waiting:
        if waiting >= LANES or taken >= len(rows):
            left = max(waiting - LANES, 0)
            group = group_of(work.set_aside[left:waiting])
            group_start, waiting = RESUME, left
        else:
            group = group_of(rows[taken:])
            group_start = start
            taken += LANES
        stragglers = LANES // 2 if taken < len(rows) else 0
        _load_specifications(variation, values, group, work)
        _load_voltages(pattern, setup, group_start, flows, group, work)
        if varied is not None:
            apply_changes(pattern, varied, group, work.specification)
        _iterate(pattern, varied, setup, group_start, stragglers, flows, group, work)
        _save(pattern, varied, setup, flows, group, work)
        if varied is not None:
            undo_changes(varied, group, work.specification)
        for lane, row in enumerate(group):
            if stragglers and work.notes[MOVING, lane]:
                work.set_aside[waiting] = row
                waiting += 1
    failed = 0
    for row in rows:
        failed += flows.status[row] != CONVERGED
    return failed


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
    """Shapes: `values` (batch rows, columns of the variation), `rows` (listed rows,)."""
    return _solve_rows(pattern, None, setup, variation, values, rows, start, work, flows)


@kernel
def solve_varied_rows(
    pattern: Pattern,
    setup: Setup,
    variation: Variation,
    values: Floats,
    rows: Ints,
    start: int,
    work: Workspace,
    flows: Flows,
    varied: Varied,
) -> int:
    """With changes to the network. As a kernel of its own, it costs other flows nothing."""
    return _solve_rows(pattern, varied, setup, variation, values, rows, start, work, flows)
