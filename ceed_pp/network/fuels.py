"""Which fuel each unit has, from its column `fuel` or from the words in its type."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ceed_pp.common.arrays import Flags
from ceed_pp.common.spelling import normalised
from ceed_pp.network import columns
from ceed_pp.network.tables import cells
from ceed_pp.network.unit_table import UnitTable

IMPORT, UNKNOWN = "import", "unknown"
VARIABLE = ("wind", "solar", "renewable")
RENEWABLE = (*VARIABLE, "hydro", "biomass", "geothermal")

_CODES = {  # of MATPOWER's genfuel, and of PGLib
    "coal": "cow bit hard_coal",
    "lignite": "brown_coal",
    "gas": "ng natural_gas",
    "oil": "pel rfo",
    "diesel": "dfo",
    "nuclear": "nuc",
    "hydro": "hyc water hydrops",
    "wind": "wnd",
    "solar": "sun pv",
    "biomass": "wood biogas",
    "storage": "ess",
    "none": "sync syncgen sync_cond dl",
}
FUEL_OF_CODE = {code: fuel for fuel, codes in _CODES.items() for code in codes.split()}
# Words in a unit's type that tell a fuel. The first that fits counts. A * stands for any ending.
_TYPES = {
    "lignite": "lignite brown_coal",
    "coal": "coal hardcoal cow",
    "biomass": "biomass biogas bio wood",
    "waste": "waste",
    "diesel": "diesel* dfo",
    "oil": "oil pel rfo",
    "gas": "gas gasturbine ng gt ccgt ocgt fuel_cell",
    "nuclear": "nuclear nuc reactor pwr bwr",
    "wind": "wind* wnd wp wt ws wpp wtg wka",
    "solar": "solar* pv photovoltaic* csp",
    "hydro": "hydro hydrop* hydroel* hyc water run_of_river ror hy",
    "geothermal": "geothermal",
    "storage": "storage battery bess ess",
    "renewable": "renewable res ren",
    "import": "import imp",
    "none": "sync_cond* syncon condenser",
}
# SimBench names the renewables of a whole lower grid after that grid.
_LOWER_GRID = re.compile(r"[lmh]v_(rural|semiurb|urban|comm|add|mixed)")
_TYPE_COLUMNS = ("type", "gen_type", "phys_type")


def stated_fuels(table: pd.DataFrame) -> list[str]:
    """By row, its column `fuel` as it is written. It is empty where there is none."""
    if columns.FUEL not in table.columns:
        return [""] * len(table)
    return [fuel.strip() if isinstance(fuel, str) else "" for fuel in cells(table, columns.FUEL)]


def fuels_of_types(table: pd.DataFrame) -> list[str]:
    """By row, the fuel that its type names, or an empty text."""
    fuels = [""] * len(table)
    if "profile" in table.columns:  # it goes first, since SimBench types some lower grids as PV
        fuels = [
            "renewable" if _LOWER_GRID.match(str(name)) else "" for name in cells(table, "profile")
        ]
    for column in _TYPE_COLUMNS:
        if column in table.columns:
            named = [_fuel_of_type(str(text)) for text in cells(table, column)]
            fuels = [fuel or other for fuel, other in zip(fuels, named, strict=True)]
    return fuels


def fuels_of(table: pd.DataFrame) -> list[str]:
    """By row, our name for its fuel, the user's own name for another one, or an empty text."""
    pairs = zip(stated_fuels(table), fuels_of_types(table), strict=True)
    return [standard_name(stated) or of_type for stated, of_type in pairs]


@lru_cache(maxsize=1000)
def standard_name(fuel: str) -> str:
    name = normalised(fuel)
    return name if name in _TYPES else FUEL_OF_CODE.get(name, fuel)


@lru_cache(maxsize=1000)
def _fuel_of_type(text: str) -> str:
    if _LOWER_GRID.match(text):
        return "renewable"
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?=\d)", "_", text)  # GasTurbine2 has three words
    words = re.sub(r"_non_[^_]+", "", f"_{normalised(words)}_")  # "non-renewable" names no fuel
    for fuel, names in _TYPES.items():
        if any(f"_{name}_".removesuffix("*_") in words for name in names.split()):
            return fuel
    return ""


def read_fuels(unit_table: UnitTable) -> NDArray[np.object_]:
    """By unit. A farm's follows from its weather, and an ext_grid that can export is an import."""
    fuel = unit_table.of_rows(fuels_of)
    fuel = np.where(np.isin(unit_table.et, columns.GENERATOR_TABLES), fuel, unit_table.et)
    fuel[~np.isnan(unit_table.column(columns.WEIBULL[0]))] = "wind"
    fuel[~np.isnan(unit_table.column(columns.LOGNORMAL[0]))] = "solar"
    can_export = (unit_table.et == "ext_grid") & ~(unit_table.column("min_p_mw") >= 0)
    return np.where(fuel == "", np.where(can_export, IMPORT, UNKNOWN), fuel)


def read_curtailable(unit_table: UnitTable, fuel: NDArray[np.object_]) -> Flags:
    """The units whose upper limit is the power that is available, and which is lost if unused."""
    is_sgen = unit_table.et == "sgen"
    by_fuel = [
        name in (RENEWABLE if at_sgen else VARIABLE)
        for name, at_sgen in zip(fuel, is_sgen, strict=True)
    ]
    marked = unit_table.column(columns.CURTAILABLE)
    is_curtailable = np.where(np.isnan(marked), by_fuel, marked) != 0
    can_move = unit_table.is_controllable & (is_sgen | (unit_table.et == "gen"))
    return is_curtailable & can_move & ~unit_table.is_uncertain
