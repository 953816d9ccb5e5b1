"""Reads MATPOWER cases through pandapower's converter.

The converter changes some cases: it turns a transformer round without moving its tap, takes its
charging for magnetising current, and drops parts of costs. So the case is first rewritten into an
equivalent one that converts exactly, and costs are added here.
"""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
from matpowercaseframes import CaseFrames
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
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, NONE, PV, REF, VMIN
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PMAX, PMIN
from scipy.io import loadmat

from ceed_pp import columns
from ceed_pp.arrays import Floats, Ints
from ceed_pp.errors import Faults, file_error, some_of, warn
from ceed_pp.files.cells import decode
from ceed_pp.nets.reading import Net

LEAST_COLUMNS = {"bus": VMIN + 1, "gen": PMIN + 1, "branch": BR_STATUS + 1}
MATRICES = (*LEAST_COLUMNS, "gencost", "dcline")
STAND_IN_KV = 100.0
_DCLINE_STATUS = 2
_ESSENTIAL_COLUMNS = 3  # which buses, and how much; later gaps are reported on the net

Cost = tuple[Floats, list[list[float]]]  # constant, linear and quadratic term; piecewise segments


def read_matpower(file: Path) -> Net:
    case = _read_case(file)
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    costs = _read_costs(file, case.get("gencost", np.zeros((0, 0))), len(gen))
    if "dcline" in case and case["dcline"][:, _DCLINE_STATUS].any():
        raise file_error(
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
    names = np.array([f"G{row + 1}" for row in order], dtype=object)
    net = from_ppc(
        {
            "baseMVA": case["baseMVA"],
            "bus": bus,
            "gen": gen[order],
            "branch": branch,
            "gen_name": names,
        }
    )
    net.name = file.stem
    net.ext_grid["controllable"] = True  # MATPOWER leaves the slack's voltage free
    _add_costs(net, costs, len(gen))
    return net


def _read_case(file: Path) -> dict[str, Any]:
    text = re.sub(r"%.*", "", decode(file)) if file.suffix.lower() == ".m" else ""
    if code := re.search(r"mpc\.(bus|gen|branch|gencost)\s*\(.*=", text):
        problem = f"it changes its data with MATLAB code ({code[0].strip()} ...), which is not run"
        raise file_error(file, problem, "Load it in MATPOWER, and write it out with savecase")
    try:
        fields = _parse_text(text) if file.suffix.lower() == ".m" else _parse_binary(file)
        case = {
            name: np.array(fields[name], dtype=np.float64, ndmin=2)
            for name in MATRICES
            if np.size(fields.get(name, ()))
        }
        base_mva = float(fields["baseMVA"])
        narrow = [name for name, least in LEAST_COLUMNS.items() if case[name].shape[1] < least]
    except Exception as error:  # neither parser has an error type of its own
        problem = f"it is not a MATPOWER case ({type(error).__name__}: {error})"
        raise file_error(
            file, problem, "Give a version 2 case with baseMVA, bus, gen and branch"
        ) from error
    for name in LEAST_COLUMNS:
        if name in narrow or np.isnan(case[name][:, :_ESSENTIAL_COLUMNS]).any():
            raise file_error(file, f"mpc.{name} has too few columns, or gaps", "Complete its rows")
    return {**case, "baseMVA": base_mva}


def _parse_text(text: str) -> dict[str, Any]:
    """The parser reads only files, and only in the machine's own encoding."""
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "case.m")
        plain.write_text(text, encoding="ascii", errors="replace")
        frames = CaseFrames(str(plain), update_index=False, allow_any_keys=True)
    return {name: getattr(frames, name) for name in (*MATRICES, "baseMVA") if hasattr(frames, name)}


def _parse_binary(file: Path) -> dict[str, Any]:
    content = loadmat(file, simplify_cells=True)
    return next(
        (value for value in content.values() if isinstance(value, dict) and "bus" in value), content
    )


def _bus_rows(file: Path, bus: Floats, numbers: Floats) -> Ints:
    if len(unknown := np.setdiff1d(numbers, bus[:, BUS_I])) or len(np.unique(bus[:, BUS_I])) < len(
        bus
    ):
        problem = (
            f"mpc.bus lacks bus {some_of(unknown.astype(int))}"
            if len(unknown)
            else "mpc.bus repeats a number"
        )
        raise file_error(file, problem, "List each bus once")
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


def _read_costs(file: Path, gencost: Floats, gen_count: int) -> list[Cost]:
    if len(gencost) not in (0, gen_count, 2 * gen_count) or 0 < gencost.shape[1] <= COST:
        raise file_error(
            file,
            f"mpc.gencost has shape {gencost.shape} for {gen_count} gens",
            "Give one full row per gen",
        )
    faults = Faults()
    place = f"{file} gencost"
    costs: list[Cost] = []
    for row, cost in enumerate(gencost, start=1):
        count = cost[NCOST] * (2 if cost[MODEL] == PW_LINEAR else 1)
        if cost[MODEL] not in (PW_LINEAR, POLYNOMIAL) or not 0 <= count <= len(cost) - COST:
            faults.add(
                place, row, None, "its model or its number of terms is wrong", "Correct the row"
            )
            continue
        terms = cost[COST : COST + int(count)]
        if cost[MODEL] == POLYNOMIAL:
            if terms[:-3].any():
                problem = (
                    f"the cost has degree {len(np.trim_zeros(terms, 'f')) - 1}; "
                    "pandapower holds no cubic or higher term"
                )
                faults.add(place, row, None, problem, "Fit a quadratic or a piecewise-linear cost")
            costs.append((np.append(terms[::-1], np.zeros(3))[:3], []))
        elif count < 4 or (np.diff(terms[0::2]) <= 0).any():
            faults.add(
                place, row, None, "its points do not rise", "Give two or more, by rising power"
            )
        else:
            power = terms[0::2]
            slope = np.diff(terms[1::2]) / np.diff(terms[0::2])
            constant = (
                terms[1] - power[0] * slope[0]
            )  # pandapower's first segment runs through zero
            costs.append(
                (
                    np.array([constant, 0, 0]),
                    np.column_stack([power[:-1], power[1:], slope]).tolist(),
                )
            )
    faults.raise_any()
    return costs


def _add_costs(net: Net, costs: list[Cost], gen_count: int) -> None:
    units = [
        (et, element, int(name[1:]) - 1)
        for et in columns.GENERATOR_TABLES
        for element, name in net[et]["name"].items()
        if isinstance(name, str) and name
    ]
    polynomial = []
    for et, element, row in units if costs else ():
        own = costs[row::gen_count]
        for power_type, (_, segments) in zip("pq", own, strict=False):
            if segments:
                pandapower.create_pwl_cost(
                    net, element, et, segments, power_type=power_type, check=False
                )
        terms = np.concatenate([*(terms for terms, _ in own), np.zeros(3)])[:6]
        if terms.any() or not own[0][1]:
            polynomial.append((element, et, terms))
    if polynomial:
        elements, tables, terms_by_unit = zip(*polynomial, strict=True)
        named = dict(zip(columns.P_COST + columns.Q_COST, np.array(terms_by_unit).T, strict=True))
        pandapower.create_poly_costs(net, list(elements), list(tables), check=False, **named)
