"""Folders whose verdicts an earlier release gave under other rules, which must not be resumed."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ceed_pp.common.outage_sets import BRANCH_TABLES
from ceed_pp.errors import warn
from ceed_pp.io.files import make_folder
from ceed_pp.network.columns import (
    AVAILABLE,
    CHARGING,
    EFFICIENCY,
    HOLD_ANGLE,
    MUST_RUN,
    UNIT_TABLES,
)
from ceed_pp.network.emergency_limits import MAX_LOADING, MAX_VM, MIN_VM
from ceed_pp.network.grid import NO_NODE
from ceed_pp.network.step_tables import is_tabulated
from ceed_pp.network.tables import Net, numbers, switches
from ceed_pp.problem.horizon import Horizon
from ceed_pp.problem.rules.outages import Outages

# A folder's description holds this. One with another was begun before `changed_rules` applied.
STAMP = {"rules": 3}
SUBFOLDER = "earlier_rules"


def changed_rules(net: Net, horizon: Horizon, commit: bool) -> Iterator[str]:
    """Those that bear on this problem."""
    problem, listed = horizon.periods[0], horizon.rule(Outages)
    grid = problem.system.grid
    if commit and any((switches(net[et], MUST_RUN) == 1).any() for et in UNIT_TABLES):
        yield MUST_RUN
    if len(horizon.timing.stores.unit) and (numbers(net.storage, EFFICIENCY, 1.0) != 1).any():
        yield EFFICIENCY
    if not np.isnan(problem.system.units.plant_range_mw).all():
        yield AVAILABLE
    if not problem.is_ac:
        return
    if len(problem.system.tap_bands.node):
        yield "the bands of tap controllers"
    if listed:
        dead = listed.effects.changes.dead[: listed.required]
        cuts_off = np.isin(dead[dead != NO_NODE], grid.bus_node)
        if listed.loses_one_circuit and (listed.circuits or cuts_off.any()):
            yield "the outages that count"
        pandapowers = {spellings[1] for spellings in (MIN_VM, MAX_VM, MAX_LOADING)}
        if any(pandapowers & set(net[et]) for et in ("bus", *BRANCH_TABLES)):
            yield "emergency limits"
    has_tables = any(is_tabulated(net[et], et).any() for et in ("trafo", "shunt"))
    if len(problem.system.controls.port) and (has_tables or len(net.trafo3w)):
        yield "taps and shunts"
    if problem.limits_power and any(numbers(net.trafo, column, 0.0).any() for column in CHARGING):
        yield "the charging of transformers"
    if grid.load_shares.any() and (commit or listed):
        yield "voltage-dependent loads"
    holds_angles = not grid.takes_angles or (switches(net.ext_grid, HOLD_ANGLE) == 1).any()
    if holds_angles and grid.regulators.is_slack.sum() > 1:
        yield "the angles of ext_grids"


def is_set_aside(
    description: Path, stored: dict[str, Any], files: Iterable[Path], changed: list[str]
) -> bool:
    """Moves outdated work into a subfolder, where it still opens. `stored` is the description."""
    if not changed or STAMP.items() <= stored.items():
        return False
    make_folder(aside := description.parent / SUBFOLDER)
    for file in (*files, description):  # the description last, so that a kill loses nothing
        file.replace(aside / file.name)
    warn(
        f"{description.parent}: an earlier release filled it under other rules for "
        f"{' and '.join(changed)}. Its files are now in {aside}, and the work is done again"
    )
    return True
