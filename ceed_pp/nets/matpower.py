"""Reads MATPOWER cases through pandapower's converter.

The converter turns a transformer round without moving its tap, and takes its charging for
magnetising current. So the case is first rewritten into an equivalent one that converts exactly.
"""

from pathlib import Path

import numpy as np
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import (
    ANGMAX,
    ANGMIN,
    BR_B,
    BR_R,
    BR_STATUS,
    BR_X,
    F_BUS,
    SHIFT,
    T_BUS,
    TAP,
)
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, NONE, PV, REF
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PMAX

from ceed_pp.arrays import Floats, Ints
from ceed_pp.errors import error_in, some_of, warn
from ceed_pp.nets.matpower_costs import add_costs, read_costs
from ceed_pp.nets.matpower_files import read_matrices
from ceed_pp.nets.reading import Net

STAND_IN_KV = 100.0
_DCLINE_STATUS = 2


def read_matpower(file: Path) -> Net:
    case = read_matrices(file)
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    costs = read_costs(file, case.get("gencost", np.zeros((0, 0))), len(gen))
    if "dcline" in case and case["dcline"][:, _DCLINE_STATUS].any():
        raise error_in(
            file,
            "pandapower's converter drops mpc.dcline",
            "Remove it, and add it with pandapower.create_dcline",
        )
    if branch.shape[1] > ANGMAX and ((np.abs(branch[:, [ANGMIN, ANGMAX]]) % 360) != 0).any():
        warn(f"{file}: limits on angle differences are not enforced; a pandapower net has none")
    if (bus[:, BASE_KV] <= 0).any():
        warn(
            f"{file}: buses with base kV 0 get {STAND_IN_KV:g} kV, which "
            "changes no power or per-unit result"
        )
        bus[bus[:, BASE_KV] <= 0, BASE_KV] = STAND_IN_KV
    gen_row = _bus_rows(file, bus, gen[:, GEN_BUS])
    end_rows = _bus_rows(file, bus, branch[:, [F_BUS, T_BUS]])
    _give_slack_a_gen(file, bus, gen, gen_row)
    _rewrite_transformers(bus, branch, end_rows, case["baseMVA"])
    for table, places in ((bus, [BUS_I]), (gen, [GEN_BUS]), (branch, [F_BUS, T_BUS])):
        table[:, places] -= 1  # as pandapower's from_mpc numbers buses

    # The first gen at a bus gets to hold its voltage, so those in service go first.
    order = np.argsort(gen[:, GEN_STATUS] <= 0, kind="stable")
    names = [f"G{row + 1}" for row in range(len(gen))]
    tables = {"bus": bus, "gen": gen[order], "branch": branch}
    net = from_ppc(
        {"baseMVA": case["baseMVA"], "gen_name": np.array(names, object)[order], **tables}
    )
    net.name = file.stem
    net.ext_grid["controllable"] = True  # MATPOWER leaves the slack's voltage free
    add_costs(net, costs, names)
    return net


def _bus_rows(file: Path, bus: Floats, numbers: Floats) -> Ints:
    if len(unknown := np.setdiff1d(numbers, bus[:, BUS_I])):
        problem = f"mpc.bus lacks bus {some_of(unknown.astype(int))}"
        raise error_in(file, problem, "List each bus once")
    if len(np.unique(bus[:, BUS_I])) < len(bus):
        raise error_in(file, "mpc.bus repeats a number", "List each bus once")
    order = np.argsort(bus[:, BUS_I])
    return order[np.searchsorted(bus[:, BUS_I], numbers, sorter=order)]


def _give_slack_a_gen(file: Path, bus: Floats, gen: Floats, gen_row: Ints) -> None:
    running = np.flatnonzero((gen[:, GEN_STATUS] > 0) & (bus[gen_row, BUS_TYPE] != NONE))
    if len(running) and not (bus[gen_row[running], BUS_TYPE] == REF).any():
        largest = gen_row[running[np.argmax(gen[running, PMAX])]]
        warn(
            f"{file}: no gen is in service at a reference bus, so bus "
            f"{bus[largest, BUS_I]:g} is the slack"
        )
        bus[bus[:, BUS_TYPE] == REF, BUS_TYPE] = PV
        bus[largest, BUS_TYPE] = REF


def _rewrite_transformers(bus: Floats, branch: Floats, end_rows: Ints, base_mva: float) -> None:
    """Move charging to the buses, and every tap to the high-voltage side."""
    branch[branch[:, TAP] == 0, TAP] = 1.0
    is_transformer = (branch[:, TAP] != 1) | (branch[:, SHIFT] != 0)
    half_mvar = branch[:, BR_B] / 2 * base_mva * (is_transformer & (branch[:, BR_STATUS] > 0))
    np.add.at(bus[:, BS], end_rows, np.column_stack([half_mvar / branch[:, TAP] ** 2, half_mvar]))
    branch[is_transformer, BR_B] = 0.0
    turned = is_transformer & (bus[end_rows[:, 0], BASE_KV] < bus[end_rows[:, 1], BASE_KV])
    ratio = branch[turned, TAP]
    branch[np.ix_(turned, [F_BUS, T_BUS])] = branch[np.ix_(turned, [T_BUS, F_BUS])]
    branch[np.ix_(turned, [BR_R, BR_X])] *= ratio[:, None] ** 2
    branch[turned, TAP], branch[turned, SHIFT] = 1 / ratio, -branch[turned, SHIFT]
