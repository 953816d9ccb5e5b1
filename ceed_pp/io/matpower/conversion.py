"""Turns a MATPOWER case into a pandapower net with the same load flow and the same OPF.

pandapower's converter drops several limits, turns a transformer round without moving its tap, and
takes its charging for magnetising current. So the case is first rewritten into an equivalent one
that converts exactly, and what the converter drops is added afterwards.
"""

import warnings
from pathlib import Path

import numpy as np
import pandapower
import pandas as pd
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_bus import NONE, PQ, PV, REF
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ceed_pp.errors import error_in, some_of, warn
from ceed_pp.io.matpower import columns
from ceed_pp.io.matpower.capability import add_capability_curves, holds_power_factor
from ceed_pp.io.matpower.case import Case, read_case
from ceed_pp.io.matpower.costs import add_costs, read_costs
from ceed_pp.network.columns import ANGLE_LIMITS, CHARGING, GENERATOR_TABLES
from ceed_pp.network.emergency_limits import MAX_LOADING
from ceed_pp.network.tables import Net

STAND_IN_KV = 100.0
ENDS = ["F_BUS", "T_BUS"]
EMERGENCY_PERCENT = MAX_LOADING[0]


def read_matpower(file: Path, emergency_ratings: str | None = None) -> Net:
    """MATPOWER's bus n gets the index n - 1, and the gen in row k the name Gk."""
    case = read_case(file)
    costs = read_costs(file, case.gencost, len(case.gen))
    case.bus.index = case.bus["BUS_I"].to_numpy()
    case.gen["name"] = [f"G{row}" for row in case.gen.index]
    is_isolated = _switch_off_isolated(case)
    _fill_base_kv(case)
    _choose_regulators(case)
    _read_angle_limits(case.branch)
    if emergency_ratings:
        _read_emergency_ratings(case, f"RATE_{emergency_ratings}")
    _rewrite_transformers(case)
    net = _converted(case, is_isolated)
    _complete_buses(net, case, is_isolated)
    _complete_branches(net, case.branch)
    _complete_units(net, case.gen)
    add_capability_curves(net, case)
    add_costs(net, costs, case.gen["name"].tolist())
    _add_dclines(net, case)
    return net


def _numbers(labels: pd.Index) -> str:
    return some_of(labels.astype(int))


def _switch_off_isolated(case: Case) -> pd.Series:
    """Returns which buses are isolated."""
    is_isolated = case.bus["BUS_TYPE"] == NONE
    isolated = case.bus.index[is_isolated]
    for name, table, places, status in (
        ("gen", case.gen, ["GEN_BUS"], "GEN_STATUS"),
        ("branch", case.branch, ENDS, "BR_STATUS"),
    ):
        is_cut = table[places].isin(isolated).any(axis=1) & (table[status] > 0)
        if is_cut.any():
            warn(
                f"{case.file}: mpc.{name} row {_numbers(table.index[is_cut])} touches an isolated "
                "bus (type 4), so it is out of service, as in MATPOWER"
            )
            table.loc[is_cut, status] = 0
    case.bus.loc[is_isolated, "BUS_TYPE"] = PQ  # or the converter would drop their gens
    return is_isolated


def _fill_base_kv(case: Case) -> None:
    if (is_unknown := case.bus["BASE_KV"] <= 0).any():
        warn(
            f"{case.file}: buses with base kV 0 get {STAND_IN_KV:g} kV, which "
            "changes no power or per-unit result"
        )
        case.bus.loc[is_unknown, "BASE_KV"] = STAND_IN_KV


def _choose_regulators(case: Case) -> None:
    """Settles which buses hold a voltage, at which value, and which are slacks."""
    bus, gen = case.bus, case.gen
    running = gen[gen["GEN_STATUS"] > 0]
    set_point = running.groupby("GEN_BUS")["VG"].last()  # as in MATPOWER's load flow
    gen["VG"] = gen["GEN_BUS"].map(set_point).fillna(gen["VG"])
    is_slack = bus.index.isin(running["GEN_BUS"]) & (bus["BUS_TYPE"] == REF)
    if len(running) and not is_slack.any():
        largest = running["GEN_BUS"][running["PMAX"].idxmax()]
        warn(
            f"{case.file}: no gen is in service at a reference bus, "
            f"so bus {largest:.0f} is the slack"
        )
        bus.loc[bus["BUS_TYPE"] == REF, "BUS_TYPE"] = PV
        bus.loc[largest, "BUS_TYPE"] = REF
    if is_slack.sum() > 1:
        _warn_of_joined_slacks(case, is_slack)


def _warn_of_joined_slacks(case: Case, is_slack: pd.Series) -> None:
    live = case.branch[case.branch["BR_STATUS"] > 0]
    ends = tuple(case.bus.index.get_indexer(live[end]) for end in ENDS)
    graph = sparse.coo_array((np.ones(len(live)), ends), shape=(len(case.bus),) * 2)
    island = pd.Series(connected_components(graph, directed=False)[1], case.bus.index)[is_slack]
    if len(joined := island.index[island.duplicated(keep=False)]):
        warn(
            f"{case.file}: the reference buses {_numbers(joined)} are connected. A dispatch holds "
            "the angle of only the first, whereas MATPOWER's OPF holds them all"
        )


def _read_angle_limits(branch: pd.DataFrame) -> None:
    """MATPOWER takes a full turn, or two zeros, for no limit."""
    limits = branch[columns.ANGLES.split()]
    has_none = (limits == 0).all(axis=1)
    branch[list(ANGLE_LIMITS)] = limits.where(limits.abs() < 360).mask(has_none, axis=0)


def _read_emergency_ratings(case: Case, column: str) -> None:
    """As a share of rating A. A zero stays empty, which means the normal limit."""
    branch = case.branch
    normal_mva, rating_mva = branch["RATE_A"], branch[column]
    if len(rows := branch.index[~(rating_mva >= 0)]):
        problem = f"mpc.branch row {_numbers(rows)} has a {column} that is negative or no number"
        raise error_in(case.file, problem, "Give 0 for the normal rating")
    if len(rows := branch.index[(rating_mva > 0) & (rating_mva < normal_mva)]):
        warn(f"{case.file}: mpc.branch row {_numbers(rows)} has a {column} below its RATE_A")
    if not (rating_mva > 0).any():
        warn(f"{case.file}: every {column} is 0, so the normal ratings hold after an outage too")
    is_unrated = normal_mva.isin([0, np.inf])
    if len(rows := branch.index[is_unrated & ~rating_mva.isin([0, np.inf])]):
        warn(
            f"{case.file}: mpc.branch row {_numbers(rows)} has no RATE_A, so its {column} is not "
            "used and it has no limit after an outage either"
        )
    branch[EMERGENCY_PERCENT] = (100 * rating_mva / normal_mva).where(
        (rating_mva > 0) & ~is_unrated
    )


def _is_transformer(branch: pd.DataFrame) -> pd.Series:
    return (branch["TAP"] != 1) | (branch["SHIFT"] != 0)


def _rewrite_transformers(case: Case) -> None:
    """Moves charging to the buses, and every tap to the high-voltage side.

    pandapower's transformers cannot be capacitive, so each only notes its share of those shunts.
    """
    bus, branch = case.bus, case.branch
    branch["TAP"] = branch["TAP"].replace(0.0, 1.0)
    is_transformer = _is_transformer(branch)
    is_charging = is_transformer & (branch["BR_STATUS"] > 0)
    half_mvar = branch["BR_B"].where(is_charging, 0.0) / 2 * case.base_mva
    at_from, at_to = CHARGING
    by_end = half_mvar / branch["TAP"] ** 2, half_mvar
    for end, column, mvar in zip(ENDS, CHARGING, by_end, strict=True):
        branch[column] = mvar.where(mvar != 0)
        bus["BS"] += mvar.groupby(branch[end]).sum().reindex(bus.index, fill_value=0.0)
    branch.loc[is_transformer, "BR_B"] = 0.0
    from_kv, to_kv = (branch[end].map(bus["BASE_KV"]) for end in ENDS)
    old = branch[is_transformer & (from_kv < to_kv)]
    lowest, highest = ANGLE_LIMITS
    turned = {
        "F_BUS": old["T_BUS"],
        "T_BUS": old["F_BUS"],
        "TAP": 1 / old["TAP"],
        "SHIFT": -old["SHIFT"],
        "BR_R": old["BR_R"] * old["TAP"] ** 2,
        "BR_X": old["BR_X"] * old["TAP"] ** 2,
        lowest: -old[highest],
        highest: -old[lowest],
        at_from: old[at_to],
        at_to: old[at_from],
    }
    branch.loc[old.index, list(turned)] = pd.DataFrame(turned)


def _converted(case: Case, is_isolated: pd.Series) -> Net:
    # The first gen at a bus gets to hold its voltage, so generators in service go first.
    gen = case.gen
    is_off = gen["GEN_STATUS"] <= 0
    gives_way = holds_power_factor(gen) & (gen["GEN_BUS"].map(case.bus["BUS_TYPE"]) != PQ)
    gen = gen.iloc[np.lexsort((gives_way, is_off, gen["GEN_BUS"].map(is_isolated)))]
    branch = case.branch.assign(RATE_A=case.branch["RATE_A"].replace(np.inf, 0.0))
    matrices = {}
    for name, table, headers, bus_columns in (
        ("bus", case.bus, columns.BUS, ["BUS_I"]),
        ("gen", gen, columns.GEN, ["GEN_BUS"]),
        ("branch", branch, columns.BRANCH, ENDS),
    ):
        from_zero = table.assign(**{column: table[column] - 1 for column in bus_columns})
        matrices[name] = from_zero[headers.split()].to_numpy(np.float64, copy=True)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about its own code
        net = from_ppc({"baseMVA": case.base_mva, "gen_name": gen["name"].to_numpy(), **matrices})
    net.name = case.file.stem
    return net


def _complete_buses(net: Net, case: Case, is_isolated: pd.Series) -> None:
    net.bus["in_service"] = ~is_isolated.to_numpy()
    if "name" in case.bus:
        net.bus["name"] = case.bus["name"].to_numpy()


def _complete_branches(net: Net, branch: pd.DataFrame) -> None:
    is_transformer = _is_transformer(branch)
    from_kv, to_kv = ((branch[end] - 1).map(net.bus["vn_kv"]) for end in ENDS)
    table_of = np.select([is_transformer, from_kv == to_kv], ["trafo", "line"], "impedance")
    for et, rows in branch.groupby(table_of):
        net[et]["in_service"] = rows["BR_STATUS"].to_numpy() > 0
        for column in ("name", EMERGENCY_PERCENT, *ANGLE_LIMITS, *CHARGING):
            if column in rows and rows[column].notna().any():
                net[et][column] = rows[column].to_numpy()
    is_resistor = net.trafo["vk_percent"] == 0  # the converter multiplies by the reactance's sign
    net.trafo.loc[is_resistor, "vk_percent"] = net.trafo["vkr_percent"].abs()


def _complete_units(net: Net, gen: pd.DataFrame) -> None:
    net.ext_grid["controllable"] = True  # MATPOWER leaves the slack's voltage free
    by_name = gen.set_index("name")
    for et in GENERATOR_TABLES:
        for column in gen.columns.intersection(["description", "gen_type", "fuel"]):
            net[et][column] = net[et]["name"].map(by_name[column]).astype(object)


def _add_dclines(net: Net, case: Case) -> None:
    for line in case.dcline.itertuples():
        pandapower.create_dcline(
            net,
            int(line.F_BUS) - 1,
            int(line.T_BUS) - 1,
            p_mw=line.PF,
            loss_percent=100 * line.LOSS1,
            loss_mw=line.LOSS0,
            vm_from_pu=line.VF,
            vm_to_pu=line.VT,
            min_p_mw=line.PMIN,
            max_p_mw=line.PMAX,
            min_q_from_mvar=line.QMINF,
            max_q_from_mvar=line.QMAXF,
            min_q_to_mvar=line.QMINT,
            max_q_to_mvar=line.QMAXT,
            in_service=False,
        )
    if len(rows := case.dcline.index[case.dcline["BR_STATUS"] > 0]):
        warn(
            f"{case.file}: mpc.dcline row {_numbers(rows)} is loaded out of service, as MATPOWER "
            "does without toggle_dcline. To use it, set net.dcline.in_service"
        )
