"""A day of each season on RTS-GMLC, committed on the AC net and by PyPSA on a linear one.

The environment variable RTS_GMLC names a copy of the repository GridMod/RTS-GMLC.
"""

import copy
import os
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from common import table, timed

import ceed_pp as cp

DAYS = ((1, 15), (4, 15), (7, 15), (10, 15))
THERMAL = ("CT", "CC", "STEAM", "NUCLEAR")
T_PER_LB = 0.45359237e-3
TIME_LIMIT_S = 200


def source(name):
    return pd.read_csv(Path(os.environ["RTS_GMLC"], "RTS_Data", name))


def read_units():
    """Concentrating solar is left out, and the battery is added on its own."""
    units = source("SourceData/gen.csv").set_index("GEN UID")
    return units[~units["Unit Type"].isin(["CSP", "STORAGE"])]


def fuel_curve(unit):
    """(outputs in MW, the heat that they need in MMBTU/h)."""
    p_mw = unit["PMax MW"] * np.array([unit[f"Output_pct_{at}"] for at in range(4)])
    rates = np.array([unit["HR_avg_0"], *(unit[f"HR_incr_{at}"] for at in (1, 2, 3))]) / 1000
    return p_mw, np.cumsum(rates * np.diff(p_mw, prepend=0.0))


def thermal_data(unit):
    p_mw, heat = fuel_curve(unit)
    slope, constant = np.polyfit(p_mw, heat, 1) * unit["Emissions CO2 Lbs/MMBTU"] * T_PER_LB
    hot, cold = sorted(unit[f"Start Heat {kind} MBTU"] for kind in ("Hot", "Cold"))
    return {
        "em0_t_per_h": constant,
        "em1_t_per_mwh": slope,
        "ramp_up_mw_per_h": 60 * unit["Ramp Rate MW/Min"],
        "ramp_down_mw_per_h": 60 * unit["Ramp Rate MW/Min"],
        "min_up_h": unit["Min Up Time Hr"],
        "min_down_h": unit["Min Down Time Hr"],
        "hot_start_cost": hot * unit["Fuel Price $/MMBTU"],
        "cold_start_cost": cold * unit["Fuel Price $/MMBTU"],
        "cold_start_h": max(unit["Start Time Warm Hr"] - unit["Min Down Time Hr"], 0),
    }


def build_net():
    folder = Path(os.environ["RTS_GMLC"], "RTS_Data/FormattedData/MATPOWER")
    net = cp.load_case(folder / "RTS_GMLC.m")
    slack = net.ext_grid.description[0]
    for name in ("ext_grid", "gen", "sgen", "dcline", "poly_cost", "pwl_cost"):
        net[name] = net[name].iloc[:0]
    for name, unit in read_units().iterrows():
        data = {"name": name, "controllable": True, "vm_pu": unit["V Setpoint p.u."], "p_mw": 0.0}
        data |= {"min_p_mw": unit["PMin MW"], "max_p_mw": unit["PMax MW"]}
        data |= {"min_q_mvar": unit["QMin MVAR"], "max_q_mvar": unit["QMax MVAR"]}
        is_thermal = unit["Unit Type"] in THERMAL
        data |= thermal_data(unit) if is_thermal else {"em1_t_per_mwh": 0.0}
        et = "ext_grid" if name == slack else "gen" if unit["QMax MVAR"] else "sgen"
        data.pop({"ext_grid": "p_mw", "sgen": "vm_pu"}.get(et), None)
        element = getattr(pp, f"create_{et}")(net, unit["Bus ID"] - 1, **data)
        constant = 0.0
        if is_thermal:
            p_mw, heat = fuel_curve(unit)
            cost = heat * unit["Fuel Price $/MMBTU"]
            slopes = np.diff(cost) / np.diff(p_mw)
            points = np.column_stack([p_mw[:-1], p_mw[1:], slopes])
            pp.create_pwl_cost(net, element, et, points.tolist())
            constant = cost[0] - slopes[0] * p_mw[0]
        pp.create_poly_cost(net, element, et, 0.0, cp0_eur=constant, check=False)
    limits = {"min_p_mw": -50.0, "max_p_mw": 50.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    efficiency = dict.fromkeys(("charge_efficiency", "discharge_efficiency"), 0.85**0.5)
    own = {"name": "battery", "soc_percent": 50.0, "controllable": True}
    pp.create_poly_cost(
        net, pp.create_storage(net, 312, 0.0, 150.0, **own, **limits, **efficiency), "storage", 0.0
    )
    return net


def build_profile(net, month, day):
    def series(name):
        rows = source(f"timeseries_data_files/{name}.csv").query(
            f"Month == {month} and Day == {day}"
        )
        return rows.iloc[:, 4:].reset_index(drop=True)

    area, regional = ((net.load.bus + 1) // 100).astype(str), series("Load/DAY_AHEAD_regional_Load")
    scale = regional / net.load.p_mw.groupby(area).sum()
    columns = {
        f"load.{load}.{power}": scale[area[load]] * net.load[power][load]
        for load in net.load.index
        for power in ("p_mw", "q_mvar")
    }
    reserves = (series(f"Reserves/DAY_AHEAD_regional_Spin_Up_R{each}") for each in (1, 2, 3))
    columns["reserve_mw"] = sum(each.iloc[:, 0] for each in reserves)
    kinds = ("WIND", "PV", "RTPV", "Hydro")
    available = [
        series(f"{kind}/DAY_AHEAD_{kind.lower()}").add_suffix(".max_p_mw") for kind in kinds
    ]
    return pd.concat([pd.DataFrame(columns), *available], axis=1)


def kept_limits(net):
    """(the voltages are within their band, no branch is overloaded)."""
    voltages, loadings = net.res_bus.vm_pu, pd.concat([net.res_line, net.res_trafo]).loading_percent
    return voltages.between(0.95 - 1e-6, 1.05 + 1e-6).all(), loadings.max() <= 100 + 1e-4


def is_confirmed(net, period):
    period.apply(net := copy.deepcopy(net))
    pp.runpp(net, lightsim2grid=False, tolerance_mva=1e-9)
    for unit in period.units.query("on").itertuples():
        shown, data = net[f"res_{unit.et}"].loc[unit.element], net[unit.et].loc[unit.element]
        is_within = data.min_q_mvar - 1e-3 <= shown.q_mvar <= data.max_q_mvar + 1e-3
        if not (is_within and abs(shown.p_mw - unit.p_mw) < 1e-3):
            return False
    return all(kept_limits(net))


def linear_commitment(profile, net):
    """PyPSA's lossless one, with each cost as its chord and each start hot."""
    import pypsa

    model, units = pypsa.Network(snapshots=range(24)), read_units()
    model.add("Bus", (net.bus.index + 1).astype(str))
    for name, branch in source("SourceData/branch.csv").set_index("UID").iterrows():
        ends = {"bus0": f"{branch['From Bus']:.0f}", "bus1": f"{branch['To Bus']:.0f}"}
        model.add("Line", name, **ends, x=branch["X"], s_nom=branch["Cont Rating"])
    for load, bus in net.load.bus.items():
        model.add("Load", f"load {load}", bus=str(bus + 1), p_set=profile[f"load.{load}.p_mw"])
    thermal = units[units["Unit Type"].isin(THERMAL)]
    for name, unit in units[units["PMax MW"] > 0].iterrows():
        most_mw = unit["PMax MW"]
        if name in thermal.index:
            (p_mw, heat), data = fuel_curve(unit), thermal_data(unit)
            slope, constant = np.polyfit(p_mw[::3], heat[::3] * unit["Fuel Price $/MMBTU"], 1)
            ramp = min(data["ramp_up_mw_per_h"] / most_mw, 1)
            own = {"committable": True, "p_min_pu": unit["PMin MW"] / most_mw}
            own |= {"marginal_cost": slope, "stand_by_cost": constant, "up_time_before": 100}
            own |= {"start_up_cost": data["hot_start_cost"]}
            own |= {f"min_{way}_time": int(np.ceil(data[f"min_{way}_h"])) for way in ("up", "down")}
            own |= {"ramp_limit_up": ramp, "ramp_limit_down": ramp}
        else:
            own = {"p_max_pu": profile[f"{name}.max_p_mw"] / most_mw}
        model.add("Generator", name, bus=str(unit["Bus ID"]), p_nom=most_mw, **own)
    battery = {"p_nom": 50, "max_hours": 3, "state_of_charge_initial": 75}
    battery |= dict.fromkeys(("efficiency_store", "efficiency_dispatch"), 0.85**0.5)
    final = pd.Series([np.nan] * 23 + [75.0])
    model.add("StorageUnit", "battery", bus="313", state_of_charge_set=final, **battery)

    def add_reserve(model, _):
        on, p = (
            model.model[f"Generator-{each}"].sel(name=list(thermal.index))
            for each in ("status", "p")
        )
        room = (on * thermal["PMax MW"].rename_axis("name").to_xarray() - p).sum("name")
        model.model.add_constraints(room >= profile.reserve_mw.rename_axis("snapshot").to_xarray())

    limits = {"mip_rel_gap": 3e-3, "time_limit": TIME_LIMIT_S, "output_flag": False}
    model.optimize(extra_functionality=add_reserve, solver_options=limits, progress=False)
    return model


def limits_in_ac_flow(net, profile, model, hour):
    """With the case's voltage set points, and the loss shared by the running units' headroom."""
    net, p_mw = copy.deepcopy(net), model.generators_t.p.loc[hour]
    on = model.generators_t.status.loc[hour][model.generators.committable] > 0.5
    room_mw = (model.generators.p_nom - p_mw)[on.index] * on
    for power in ("p_mw", "q_mvar"):
        net.load[power] = [profile[f"load.{load}.{power}"][hour] for load in net.load.index]
    net.storage["p_mw"], loss_mw = -model.storage_units_t.p.battery[hour], 0.0
    net.gen["in_service"] = net.gen.name.map(on).ne(False)
    for _ in range(3):
        with_loss = p_mw.add(room_mw / room_mw.sum() * loss_mw, fill_value=0.0)
        for et in ("gen", "sgen"):
            net[et]["p_mw"] = net[et].name.map(with_loss).fillna(0.0)
        try:
            pp.runpp(net, lightsim2grid=False, enforce_q_lims=True, max_iteration=30)
        except pp.LoadflowNotConverged:
            return False, False
        loss_mw = -net.res_bus.p_mw.sum()
    return kept_limits(net) if loss_mw <= room_mw.sum() else (False, False)


def one_day(net, month, day):
    profile = build_profile(net, month, day)
    seconds, ours = timed(lambda: cp.schedule(net, profile, commit=True, time_limit_s=TIME_LIMIT_S))
    their_s, theirs = timed(lambda: linear_commitment(profile, net))
    kept = np.array([limits_in_ac_flow(net, profile, theirs, hour) for hour in range(24)])
    return [
        f"2020-{month:02}-{day}",
        f"{ours.cost:,.0f}",
        f"{ours.emission:,.0f}",
        f"{100 * ours.commitment_gap:.2f}" if ours.feasible else "",
        f"{seconds:.0f}",
        sum(is_confirmed(net, period) for period in ours.periods),
        f"{theirs.objective:,.0f}",
        f"{their_s:.0f}",
        kept.all(axis=1).sum(),
        "{} and {}".format(*kept.sum(axis=0)),
    ]


def measure():
    if "RTS_GMLC" not in os.environ:
        print("Skipped: set RTS_GMLC to a copy of GridMod/RTS-GMLC.")
        return {}
    net = build_net()
    headers = ["Day", "Cost", "CO2, t", "Commitment gap, %", "Seconds", "Hours confirmed"]
    headers += [
        "PyPSA: cost",
        "Seconds",
        "Hours accepted",
        "Hours that keep voltages, and loadings",
    ]
    return {"rts gmlc": table(headers, [one_day(net, *day) for day in DAYS])}
