"""Checks on the network data, made before pandapower builds its model from them."""

import numpy as np
import pandas as pd

from ceed_pp.common import sizes
from ceed_pp.errors import Faults
from ceed_pp.network.columns import CHARGING, POWER_LIMITS
from ceed_pp.network.step_tables import check_stored_steps
from ceed_pp.network.tables import Net, check_numeric, flags, numbers

NOT_MODELLED = {
    "svc": "static var compensators",
    "tcsc": "thyristor-controlled series capacitors",
    "ssc": "static synchronous compensators",
    "vsc": "voltage source converters",
    "vsc_stacked": "voltage source converters",
    "vsc_bipolar": "voltage source converters",
    "bus_dc": "DC grids",
}
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_POWERS = ("p_mw", "q_mvar", "scaling")
_WARD = ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
MUST_BE_FINITE = {
    "bus": (),
    "ext_grid": ("va_degree",),
    "gen": ("p_mw", "scaling"),
    "sgen": _POWERS,
    "load": _POWERS,
    "storage": _POWERS,
    "motor": ("pn_mech_mw", "loading_percent", "scaling"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": _WARD,
    "xward": (*_WARD, "r_ohm", "x_ohm"),
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
    "trafo": ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
    "trafo3w": ("vk_hv_percent", "vk_mv_percent", "vk_lv_percent"),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
    "dcline": ("p_mw", "loss_percent", "loss_mw"),
    "switch": (),
}
MUST_BE_POSITIVE = {
    "bus": ("vn_kv",),
    "ext_grid": ("vm_pu",),
    "gen": ("vm_pu",),
    "xward": ("vm_pu",),
    "motor": ("cos_phi", "efficiency_percent"),
    "line": ("length_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva"),
    "impedance": ("sn_mva",),
    "dcline": ("vm_from_pu", "vm_to_pu"),
}
MAY_BE_EMPTY = (
    *POWER_LIMITS,
    "min_vm_pu",
    "max_vm_pu",
    "max_loading_percent",
    "max_i_ka",
    "controllable",
    *CHARGING,
)
IMPEDANCE_COLUMNS = {
    "line": ("r_ohm_per_km", "x_ohm_per_km"),
    "impedance": ("rft_pu", "xft_pu"),
    "trafo": ("vk_percent",),
}


def check_grid(net: Net, faults: Faults) -> None:
    sizes.check_size("bus", len(net.bus), sizes.MOST_BUSES, "buses", "Reduce the net")
    if len(net.bus):
        remedy = "Renumber with pandapower.toolbox.create_continuous_bus_index"
        sizes.check_size("bus", net.bus.index.max(), sizes.MOST_BUS_INDEX, "as an index", remedy)
    _check_modelled(net, faults)
    buses = set(net.bus.index.tolist())
    for name in MUST_BE_FINITE:
        if len(net[name]):
            _check_table(net[name], name, buses, faults)
    check_stored_steps(net, faults)
    unrated = net.shunt.index[numbers(net.shunt, "vn_kv") <= 0]
    faults.add_rows("shunt", unrated, "vn_kv", "it is not above zero", "Give it, or leave it empty")
    slack_gens = flags(net.gen, "slack", False) & flags(net.gen, "in_service", True)
    if not (flags(net.ext_grid, "in_service", True).any() or slack_gens.any()):
        remedy = "Put an ext_grid in service, or set slack=True on a gen"
        faults.add("ext_grid", None, None, "the net has no slack", remedy)


def _check_modelled(net: Net, faults: Faults) -> None:
    for name, devices in NOT_MODELLED.items():
        if name in net and len(net[name]):
            active = net[name].index[flags(net[name], "in_service", True)]
            problem = f"{devices} ({name}) are not modelled"
            faults.add_rows(name, active, "in_service", problem, "Take it out of service")
    if net.get("user_pf_options", {}).get("tdpf"):
        problem = "the temperature-dependent load flow (tdpf) is not modelled"
        faults.add("user_pf_options", None, "tdpf", problem, "Remove the option")


def _check_table(table: pd.DataFrame, name: str, buses: set[int], faults: Faults) -> None:
    index = table.index.to_numpy()
    if not table.index.is_unique:
        repeated = index[table.index.duplicated()]
        faults.add_rows(name, repeated, None, "the index is used twice", "Give each row its own")
    for column in BUS_COLUMNS:
        if column in table.columns:
            lost = index[[bus not in buses for bus in numbers(table, column).tolist()]]
            faults.add_rows(name, lost, column, "no such bus", "Give an index of net.bus")
    for column in MAY_BE_EMPTY:
        check_numeric(table, name, column, faults)
    # pandapower multiplies an idle row's power by zero, so its NaN would spread too.
    active = flags(table, "in_service", True) | (name in ("load", "sgen", "storage"))
    for column in MUST_BE_FINITE[name]:
        bad = index[active & ~np.isfinite(numbers(table, column))]
        faults.add_rows(name, bad, column, "the value is missing or infinite", "Give a number")
    for column in MUST_BE_POSITIVE.get(name, ()):
        values = numbers(table, column)
        bad = index[active & ~(np.isfinite(values) & (values > 0))]
        faults.add_rows(name, bad, column, "the value is not above zero", "Give a positive number")
    if parts := IMPEDANCE_COLUMNS.get(name):
        shorted = index[active & np.all([numbers(table, part) == 0 for part in parts], axis=0)]
        remedy = "Give it one, or join its buses with a closed switch"
        faults.add_rows(name, shorted, parts[-1], "the branch has no impedance", remedy)
