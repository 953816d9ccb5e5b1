"""Has pandapower build its model of a net. No other module touches pandapower's private fields.

The model is built without solving it, so a net whose stored point diverges can still be read.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse

from ceed_pp.common.arrays import Complexes, Floats, Ints
from ceed_pp.common.outage_sets import BRANCH_TABLES
from ceed_pp.errors import Faults, error_in
from ceed_pp.network.columns import CHARGING, SERIES, UNIT_TABLES
from ceed_pp.network.grid import NO_NODE, UNLIMITED_MVAR, BranchEnds, Elements, Grid, Regulators
from ceed_pp.network.grid_checks import MAY_BE_EMPTY, MUST_BE_FINITE, NOT_MODELLED
from ceed_pp.network.tables import Net, holds_objects, numbers

# runpp's defaults for the options that shape the model. net.user_pf_options overrides them.
MODEL_OPTIONS = {
    "calculate_voltage_angles": True,
    "trafo_model": "t",
    "trafo3w_losses": "hv",
    "voltage_depend_loads": True,
    "consider_line_temperature": False,
    "switch_rx_ratio": 2,
    "neglect_open_switch_branches": False,
}
LOAD_SHARE_COLUMNS = [idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q]
_PANDAPOWERS_ERRORS = (
    UserWarning,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    FloatingPointError,
)


class _Model(NamedTuple):
    """pandapower's model of a net, in PYPOWER's matrices."""

    net: Net  # our copy, with the elements and lookups that pandapower has added
    ppc: dict[str, Any]  # every bus and branch
    ppci: dict[str, Any]  # only the energised ones
    gen_vm_pu: Floats  # the set points of the copy's gens, before they were made equal


def build_grid(net: Net, enforce_q_lims: bool, base_mva: float | None = None) -> Grid:
    with _modelling(net, enforce_q_lims) as model:
        grid = _assemble(net, model, base_mva)
    _check_admittances(grid.ends)
    return grid


def transformer_admittances_mva(net: Net, et: str) -> Complexes:
    """Of each row of net.trafo or net.trafo3w, whether or not it is energised.

    The shape is (rows, windings, 2, 2): by from and to end, the self and mutual admittance.
    """
    with _modelling(net, enforce_q_lims=False) as model:
        branch = model.ppc["branch"][slice(*model.net._pd2ppc_lookups["branch"][et])].copy()
        branch[:, idx_brch.BR_STATUS] = 1
        to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
        by_branch = np.column_stack([from_from, from_to, to_to, to_from]) * model.net.sn_mva
    return by_branch.reshape(-1, len(net[et]), 2, 2).swapaxes(0, 1)


@contextmanager
def _modelling(net: Net, enforce_q_lims: bool) -> Iterator[_Model]:
    """pandapower's errors, also those in the caller's block, become an InputError."""
    scratch = scratch_copy(net)
    try:
        with np.errstate(all="ignore"):
            _set_options(scratch, enforce_q_lims)
            _add_auxiliary_elements(scratch)
            gen_vm_pu = numbers(scratch.gen, "vm_pu")
            # pandapower raises on set points that disagree; we report them with their elements.
            scratch.gen["vm_pu"] = scratch.ext_grid["vm_pu"] = 1.0
            names = ("bus", "bus_dc", "ext_grid", "gen")
            empty = {name: np.zeros(0, dtype=np.int64) for name in names}
            scratch._pd2ppc_lookups = {**empty, "branch": {}, "branch_dc": {}}
            ppc, ppci = _pd2ppc(scratch)
            yield _Model(scratch, ppc, ppci, gen_vm_pu)
    except _PANDAPOWERS_ERRORS as error:
        problem = f"pandapower cannot model it ({type(error).__name__}: {error})"
        remedy = "Run pandapower.diagnostic on it to find the element"
        raise error_in("net", problem, remedy) from error


def scratch_copy(net: Net) -> Net:
    """A copy that pandapower may write to, at a fraction of the cost of a deep one."""
    scratch = copy.copy(net)
    scratch.pop(SERIES, None)
    for name, table in net.items():
        is_input = isinstance(table, pd.DataFrame) and not name.startswith("res_")
        if is_input and (len(table.index) or name in UNIT_TABLES):
            # What is not modelled is out of service, but pandapower would add parts for it.
            scratch[name] = (table.iloc[:0] if name in NOT_MODELLED else table).copy()
    for name in MUST_BE_FINITE:  # pandapower cannot compute with None where a limit is empty
        table = scratch[name]
        for column in MAY_BE_EMPTY:
            if len(table.index) and holds_objects(table, column):
                table[column] = numbers(table, column)
    return scratch


def _set_options(scratch: Net, enforce_q_lims: bool) -> None:
    stored = scratch.get("user_pf_options", {})
    _init_runpp_options(
        scratch,
        algorithm="nr",
        init="flat",
        max_iteration=10,
        tolerance_mva=1e-8,
        trafo_loading="current",
        enforce_p_lims=False,
        enforce_q_lims=enforce_q_lims,
        check_connectivity=True,
        numba=False,  # pandapower's own kernels are not cached, and take seconds to compile
        lightsim2grid=False,
        **{name: stored.get(name, default) for name, default in MODEL_OPTIONS.items()},
    )


def _assemble(net: Net, model: _Model, base_mva: float | None) -> Grid:
    scratch, bus, branch = model.net, model.ppci["bus"], model.ppci["branch"].real
    node_of_label = scratch._pd2ppc_lookups["bus"].copy()
    node_of_label[node_of_label >= len(bus)] = NO_NODE
    ends_mva = _branch_ends(model)
    shunt_mva = bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]
    base_mva = base_mva or _natural_base_mva(ends_mva)
    ends = ends_mva.on_base(base_mva)
    nodes = np.arange(len(bus))
    entries = np.concatenate([ends.self_admittance, ends.mutual_admittance, shunt_mva / base_mva])
    rows = np.concatenate([ends.node, ends.node, nodes])
    columns = np.concatenate([ends.node, ends.far_node, nodes])
    resistance, reactance, ratio = branch[:, [idx_brch.BR_R, idx_brch.BR_X, idx_brch.TAP]].T
    ratio = np.where(ratio != 0, ratio, 1)
    dc_reactance = np.where(reactance != 0, reactance, resistance) * ratio
    at_from, at_to = np.abs(ends.self_admittance).reshape(2, -1)
    return Grid(
        base_mva=base_mva,
        admittance=sparse.csr_array((entries, (rows, columns)), shape=(len(bus), len(bus))),
        bus_index=net.bus.index.to_numpy(np.int64, copy=True),
        bus_node=node_of_label[net.bus.index.to_numpy(np.int64)],
        node_kv=bus[:, idx_bus.BASE_KV],
        demand_mva=bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD],
        load_shares=bus[:, LOAD_SHARE_COLUMNS],
        regulators=_regulators(net, model, node_of_label),
        ends=ends,
        elements={et: _elements(net, scratch, et, node_of_label) for et in UNIT_TABLES},
        branch_index={et: net[et].index.to_numpy(np.int64, copy=True) for et in BRANCH_TABLES},
        takes_angles=bool(scratch._options["calculate_voltage_angles"]),
        asymmetry=ratio**2 * at_from / at_to,
        has_t_model=scratch._options["trafo_model"] == "t",
        dc_susceptance=scratch.sn_mva / base_mva / dc_reactance,
        shunt_conductance=shunt_mva.real / base_mva,
        shift_rad=np.radians(branch[:, idx_brch.SHIFT]),
    )


def _natural_base_mva(ends_mva: BranchEnds) -> float:
    """A power base that suits the net's impedances, so that nothing depends on net.sn_mva."""
    typical_mva = np.median(np.abs(ends_mva.mutual_admittance)) if len(ends_mva.node) else np.nan
    return float(np.fmin(100.0, 10 ** np.round(np.log10(typical_mva / 5))))


def _branch_ends(model: _Model) -> BranchEnds:
    """All from ends, then all to ends, on a base of 1 MVA."""
    scratch, ppc, branch = model.net, model.ppc, model.ppci["branch"]
    count = len(ppc["branch"])
    end_nodes = ppc["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64)
    end_kv = ppc["bus"][end_nodes, idx_bus.BASE_KV]
    et = np.empty(count, dtype="U9")
    element, winding = np.zeros((2, count), dtype=np.int64)
    charging_mvar = np.zeros((count, 2))
    by_current, by_power, percent = np.full((3, count, 2), np.inf)
    for name, (first, last) in scratch._pd2ppc_lookups["branch"].items():
        table = scratch[name][scratch._impedance_bb_switches] if name == "switch" else scratch[name]
        rows = slice(first, last)
        et[rows] = name
        element[rows] = np.resize(table.index.to_numpy(), last - first)
        winding[rows] = np.arange(last - first) // len(table)
        if name == "trafo":
            charging_mvar[rows] = np.column_stack(
                [numbers(table, column, 0.0) for column in CHARGING]
            )
        by_current[rows], by_power[rows], percent[rows] = branch_ratings(name, table, end_kv[rows])

    is_live = model.ppci["internal"]["branch_is"]
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    return BranchEnds(
        et=np.tile(et[is_live], 2),
        element=np.tile(element[is_live], 2),
        winding=np.tile(winding[is_live], 2),
        node=end_nodes[is_live].T.ravel(),
        far_node=end_nodes[is_live].T[::-1].ravel(),
        self_admittance=np.concatenate([from_from, to_to]) * scratch.sn_mva,
        mutual_admittance=np.concatenate([from_to, to_from]) * scratch.sn_mva,
        charging_pu=charging_mvar[is_live].T.ravel(),
        rated_current_pu=by_current[is_live].T.ravel(),
        rated_power_pu=by_power[is_live].T.ravel(),
        max_loading_percent=percent[is_live].T.ravel(),
    )


def _elements(net: Net, scratch: Net, et: str, node_of_label: Ints) -> Elements:
    table = net[et]
    active = scratch._is_elements[et][: len(table)]
    bus = numbers(table, "bus").astype(np.int64)
    return Elements(
        index=table.index.to_numpy(np.int64, copy=True),
        bus=bus,
        node=np.where(active, node_of_label[bus], NO_NODE),
        scaling=numbers(table, "scaling", 1.0),
        p_mw=numbers(table, "p_mw", 0.0),
        q_mvar=numbers(table, "q_mvar", 0.0),
    )


def _regulators(net: Net, model: _Model, node_of_label: Ints) -> Regulators:
    """pandapower lists the active ext_grids, then gens with each dcline's two ends, then xwards."""
    scratch, tables = model.net, ("ext_grid", "gen", "xward")
    active = np.concatenate([scratch._is_elements[et] for et in tables])

    def listed(column: str, default: float) -> Floats:
        return np.concatenate([numbers(scratch[et], column, default) for et in tables])[active]

    names = ["ext_grid"] * len(net.ext_grid) + ["gen"] * len(net.gen)
    names += ["dcline_to", "dcline_from"] * len(net.dcline) + ["xward"] * len(net.xward)
    labels = [net.ext_grid.index, net.gen.index, np.repeat(net.dcline.index, 2), net.xward.index]
    et = np.array(names)[active]
    vm_pu = [numbers(net.ext_grid, "vm_pu"), model.gen_vm_pu, numbers(net.xward, "vm_pu")]
    gen = model.ppc["gen"]
    is_ext_grid = et == "ext_grid"
    min_q = np.where(is_ext_grid, listed("min_q_mvar", -np.inf), gen[:, idx_gen.QMIN])
    max_q = np.where(is_ext_grid, listed("max_q_mvar", np.inf), gen[:, idx_gen.QMAX])
    has_angle = is_ext_grid & scratch._options["calculate_voltage_angles"]
    return Regulators(
        et=et,
        element=np.concatenate(labels).astype(np.int64)[active],
        node=gen[:, idx_gen.GEN_BUS].astype(np.int64),
        p_mw=gen[:, idx_gen.PG],
        vm_pu=np.concatenate(vm_pu)[active],
        va_rad=np.where(has_angle, np.radians(listed("va_degree", 0.0)), 0.0),
        min_q_mvar=np.where(min_q > -UNLIMITED_MVAR, min_q, -np.inf),
        max_q_mvar=np.where(max_q < UNLIMITED_MVAR, max_q, np.inf),
        is_slack=is_ext_grid | (listed("slack", 0.0) != 0),
        slack_weight=listed("slack_weight", 0.0),
        slack_node=node_of_label[listed("bus", 0.0).astype(np.int64)],
        is_on=np.ones(len(et), dtype=bool),
    )


def _check_admittances(ends: BranchEnds) -> None:
    faults = Faults()
    for end in np.flatnonzero(~np.isfinite(ends.self_admittance + ends.mutual_admittance)):
        problem = "its data give no finite admittance"
        remedy = "Check its impedance, tap and rated values"
        faults.add(str(ends.et[end]), ends.element[end], None, problem, remedy)
    faults.raise_any()


def branch_ratings(et: str, table: pd.DataFrame, end_kv: Floats) -> tuple[Floats, Floats, Floats]:
    """(rated current as MVA at nominal voltage, rated MVA, loading limit in percent).

    Each has the shape of `end_kv`, which is (branches, 2). A three-winding transformer is three
    branches: all hv windings, then all mv, then all lv. No rating or no limit is infinity.
    """
    derating = (numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0))[:, None]
    percent = numbers(table, "max_loading_percent", 100.0 if et == "impedance" else np.inf)
    rated_kv = end_kv
    if et == "line":
        rated_mva = numbers(table, "max_i_ka")[:, None] * np.sqrt(3) * end_kv * derating
    elif et == "trafo":
        rated_mva = numbers(table, "sn_mva")[:, None] * derating
        rated_kv = np.column_stack([numbers(table, "vn_hv_kv"), numbers(table, "vn_lv_kv")])
    elif et == "trafo3w":
        sides = ("hv", "mv", "lv")
        rated_mva = np.concatenate([numbers(table, f"sn_{side}_mva") for side in sides])[:, None]
        rated_kv = np.concatenate([numbers(table, f"vn_{side}_kv") for side in sides])[:, None]
        is_outer_end = np.repeat([[True, False], [False, True], [False, True]], len(table), axis=0)
        rated_mva = np.where(is_outer_end, rated_mva, np.inf)
        percent = np.tile(percent, 3)
    elif et == "impedance":
        rated_mva = numbers(table, "sn_mva")[:, None]
    else:
        rated_mva = np.full(end_kv.shape, np.inf)

    def or_unlimited(values: Floats) -> Floats:
        """runopp reads a rating or a limit of zero as none."""
        return np.broadcast_to(np.where(values > 0, values, np.inf), end_kv.shape)

    by_current = rated_mva * end_kv / rated_kv
    return or_unlimited(by_current), or_unlimited(rated_mva), or_unlimited(percent[:, None])
