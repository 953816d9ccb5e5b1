"""The columns that ceed-pp adds to a net's tables, and those of pandapower that it reads."""

import re
from collections.abc import Iterable

REGULATOR_TABLES = ("ext_grid", "gen")  # these hold a voltage, and their Q is a result
GENERATOR_TABLES = (*REGULATOR_TABLES, "sgen")
UNIT_TABLES = (*GENERATOR_TABLES, "load", "storage")

P_COST = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
Q_COST = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")
SET_POINTS = ("p_mw", "q_mvar", "vm_pu")
P_LIMITS, Q_LIMITS = ("min_p_mw", "max_p_mw"), ("min_q_mvar", "max_q_mvar")
POWER_LIMITS = (*P_LIMITS, *Q_LIMITS)

VALVE = ("valve_cost_per_h", "valve_rad_per_mw")
EMISSION = ("em0_t_per_h", "em1_t_per_mwh", "em2_t_per_mw2h", "em_exp_t_per_h", "em_exp_per_mw")
# Further pollutants have the same columns with a prefix, as in nox_em1_t_per_mwh.
POLLUTANT = re.compile(rf"([a-z][a-z0-9_]*)_({'|'.join(EMISSION)})")
# An uncertain source has a rating, the columns of its kind, and three prices.
SOURCE_PRICES = ("direct_cost_per_mwh", "shortfall_cost_per_mwh", "surplus_cost_per_mwh")
WEIBULL = ("weibull_scale_m_per_s", "weibull_shape")
WIND = (
    "rated_p_mw",
    *WEIBULL,
    "cut_in_m_per_s",
    "rated_m_per_s",
    "cut_out_m_per_s",
    *SOURCE_PRICES,
)
LOGNORMAL = ("lognormal_mu", "lognormal_sigma")
SOLAR = ("rated_p_mw", *LOGNORMAL, "standard_w_per_m2", "knee_w_per_m2", *SOURCE_PRICES)
FORECAST = ("rated_p_mw", "forecast_mw", "forecast_std_mw", *SOURCE_PRICES)
SOURCES = tuple(dict.fromkeys((*WIND, *SOLAR, *FORECAST)))
RAMP_UP, RAMP_DOWN = "ramp_up_mw_per_h", "ramp_down_mw_per_h"
RAMP = ("previous_p_mw", RAMP_UP, RAMP_DOWN)
COMMITMENT = (
    "min_up_h",
    "min_down_h",
    "hot_start_cost",
    "cold_start_cost",
    "cold_start_h",
    "initial_state_h",
)
MUST_RUN = "must_run"
UNIT_DATA = (*VALVE, *EMISSION, *SOURCES, *RAMP, *COMMITMENT, MUST_RUN)
CURTAILABLE, AVAILABLE = "curtailable", "available_p_mw"
CORRECTIVE = "corrective_mw"  # how far a unit may move after an outage
HOLD_ANGLE = "hold_angle"  # on ext_grid
SWITCHES = (MUST_RUN, CURTAILABLE, HOLD_ANGLE)
ENERGY = ("min_e_mwh", "max_e_mwh", "soc_percent")  # pandapower's, on storage
EFFICIENCIES = ("charge_efficiency", "discharge_efficiency")
STORAGE = (*EFFICIENCIES, "final_soc_percent")
EFFICIENCY = "efficiency_percent"  # SimBench's, on storage
PROFILE_TABLE = "ceed_profile"  # the profile that a bundled case comes with

# Time series can be factors on the stored powers. These keep the powers once we change them.
SERIES, SERIES_BASE = "profiles", {"p_mw": "profile_p_mw", "q_mvar": "profile_q_mvar"}
FUEL, ASSUMED = "fuel", "assumed"  # the two columns of text
ANGLE_LIMITS = ("min_angle_degree", "max_angle_degree")  # on line, trafo and impedance
# On trafo: how much of the shunts at its two buses is its own charging, as injected at 1 pu.
CHARGING = ("charging_hv_mvar", "charging_lv_mvar")

# pandapower's reactive capability curves
CURVE_TABLE, CURVE_POINTS = "q_capability_curve_table", ("p_mw", "q_min_mvar", "q_max_mvar")
CURVE_TABLE_ID = "id_q_capability_curve"
CURVE_FLAG, CURVE_ID = "reactive_capability_curve", "id_q_capability_characteristic"

ZONE = re.compile(r"zone([1-9]\d*)_(from|to)_mw")

# Stored loss coefficients: each unit has a number, and holds its row of B.
KRON_ID, KRON_B0, KRON_B00 = "kron_id", "kron_b0", "kron_b00_mw"
KRON_B00_SHARE = "kron_b00_share_mw"  # only for a net with several islands
KRON_B = re.compile(r"kron_b([1-9]\d*)_per_mw")


def zone_columns(number: int) -> tuple[str, str]:
    return f"zone{number}_from_mw", f"zone{number}_to_mw"


def zone_numbers(columns: Iterable[object]) -> list[int]:
    return sorted({int(match[1]) for name in columns if (match := ZONE.fullmatch(str(name)))})


def emission_columns(pollutant: str) -> tuple[str, ...]:
    return tuple(name if pollutant == "emission" else f"{pollutant}_{name}" for name in EMISSION)


def pollutants_in(columns: Iterable[object]) -> list[str]:
    """The prefixes."""
    return sorted({match[1] for name in columns if (match := POLLUTANT.fullmatch(str(name)))})


def is_unlisted(column: str) -> bool:
    """Whether it is of a zone or a pollutant, of which a unit may have any number."""
    return bool(ZONE.fullmatch(column) or POLLUTANT.fullmatch(column))


def kron_column(unit_id: int) -> str:
    return f"kron_b{unit_id}_per_mw"


def is_kron(column: str) -> bool:
    return column in (KRON_ID, KRON_B0, KRON_B00, KRON_B00_SHARE) or bool(KRON_B.fullmatch(column))


def is_ours(column: str) -> bool:
    is_listed = column in (*UNIT_DATA, *STORAGE, AVAILABLE, CORRECTIVE)
    return is_listed or is_unlisted(column) or is_kron(column)
