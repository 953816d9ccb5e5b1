"""How a loss comparison reads."""

from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ceed_pp.errors import some_of
from ceed_pp.results.result_text import ASSUMED
from ceed_pp.results.text import MOST_LIMIT_ROWS, Section

if TYPE_CHECKING:
    from ceed_pp.analysis.losses.comparison import LossComparison

GOOD_PERCENT = 1.0
COST_ROUNDING = 1e-7  # of the cost; a smaller excess is the solver's
MOST_BREACHES_PER_MODEL = 5
NONE_FEASIBLE = (
    "No load of the range has a feasible AC dispatch. The least-violating ones stand in, and there "
    "is no optimum to measure an excess cost from."
)


def sections(comparison: "LossComparison") -> list[Section]:
    optimum, by_load = comparison.dispatches["ac"], comparison.by_load
    findings = [
        _finding(model, rows, comparison) for model, rows in by_load.groupby("model", sort=False)
    ]
    if (shared := int((~optimum.violations["enforced"]).sum())) and comparison.feasible:
        findings.append(
            f"ac: breaches {_limits(shared)} itself at the net's own load, since network limits "
            "are not enforced in this comparison; these are no fault of a formula"
        )
    drawn = f"{len(comparison.samples)} load flows around the dispatches, which the fit did not see"
    if comparison.diverged_samples:
        drawn += f" ({comparison.diverged_samples} more did not converge)"
    breaches = comparison.violations.sort_values("added", ascending=False, kind="stable")
    breaches = breaches.groupby("model", sort=False).head(MOST_BREACHES_PER_MODEL)
    factors = comparison.penalty_factors
    if len(factors) > MOST_LIMIT_ROWS:
        factors = factors.sort_values("p_mw", key=abs, ascending=False, kind="stable")
    islands = comparison.by_island
    subject = "the AC dispatch is" if comparison._has_costs else "the stored outputs are"
    return [
        Section(headline(by_load), findings, notes=(*_left_out(by_load), *comparison.caveats)),
        Section(f"At the net's own load, {subject} not feasible", list(optimum.causes)),
        Section(ASSUMED, list(optimum.assumptions)),
        Section(
            "Each formula's loss less the AC loss, in percent",
            _side_by_side(by_load),
            units=dict.fromkeys(comparison.coefficients, "%"),
            is_series=True,
        ),
        Section("Worst error by island", islands if len(islands) > len(comparison.errors) else []),
        Section("Each model at the net's own load", comparison.table),
        Section("Penalty factors at that load", factors, MOST_LIMIT_ROWS),
        Section(f"Error of each formula over {drawn}", comparison.errors),
        Section("The same by wind output", comparison.errors_by_wind),
        *optimum._loss_sections(),
        Section("Breached limits at the net's own load", breaches),
    ]


def headline(by_load: pd.DataFrame) -> str:
    errors = by_load.drop("none")[["error_mw", "error_percent"]].abs().groupby("model").max()
    if errors["error_mw"].isna().all():
        return "No dispatch by Kron's formula has a load flow"
    rows = by_load.drop("none")
    loads, tried = _span(rows[rows["error_mw"].notna()]), rows["predicted_loss_mw"].count()
    if failed := tried - rows["error_mw"].count():
        loads += f", and there is no load flow for {failed} of its {tried} dispatches"
    worst_mw = f"Kron's formula misses the AC loss by up to {_rounded(errors['error_mw'].max())} MW"
    if errors["error_percent"].isna().all():
        return f"{worst_mw} {loads}"
    worst = errors["error_percent"].idxmax()
    return (
        f"{worst_mw} and {_rounded(errors['error_percent'].max())} % {loads}; "
        f"the {worst} B is {_good_range(by_load.loc[[worst]])}"
    )


def without_rounding(comparison: "LossComparison", excess_cost: pd.Series) -> pd.Series:
    least = COST_ROUNDING * abs(comparison.dispatches["ac"].cost)
    return excess_cost.mask(excess_cost.abs() < least, 0.0)


def _finding(model: str, rows: pd.DataFrame, comparison: "LossComparison") -> str:
    solved = rows[rows["error_mw"].notna()].reset_index(drop=True)
    if solved.empty:
        return f"{model}: none of its dispatches has a load flow"
    worst = solved.loc[[solved["error_mw"].abs().idxmax()]]
    parts = [f"off by up to {_rounded(abs(worst['error_mw'].item()))} MW ({_span(worst)})"]
    if model != "none" and solved["error_percent"].notna().any():
        parts[0] += f" and {_rounded(solved['error_percent'].abs().max())} %"
        parts.append(_good_range(rows))
    if solved["excess_cost"].notna().any():
        excess = without_rounding(comparison, solved["excess_cost"])
        parts.append(f"costs {_extremes(excess)} per hour more than the AC optimum")
        if comparison.dispatches["ac"].options["objective"] != "cost":
            parts.append(f"emits {_extremes(solved['excess_emission'])} t/h more")
        added = int(solved["added_breaches"].max())
        parts.append(f"breaches {'up to ' * (added > 1)}{_limits(added)} that AC keeps")
    if len(failed := rows[rows["predicted_loss_mw"].notna() & rows["error_mw"].isna()]):
        parts.append(f"has no load flow {_places(failed)}")
    return f"{model}: {'; '.join(parts)}"


def _good_range(rows: pd.DataFrame) -> str:
    """The longest run of loads, since one good level among bad ones is chance."""
    rows = rows[rows["predicted_loss_mw"].notna()].sort_values("load_percent", kind="stable")
    is_good, within = (rows["error_percent"].abs() <= GOOD_PERCENT).to_numpy(), "within 1 %"
    if is_good.all() or not is_good.any():
        return f"{within} throughout" if is_good.all() else f"never {within}"
    runs = [list(run) for good, run in groupby(range(len(rows)), is_good.__getitem__) if good]
    longest = max(runs, key=len)
    others = is_good.sum() - len(longest)
    if others:
        return f"{within} {_span(rows.iloc[longest])} and at {others} other of {len(rows)} loads"
    return f"{within} {'only ' if is_good.mean() < 0.5 else ''}{_span(rows.iloc[longest])}"


def _left_out(by_load: pd.DataFrame) -> Iterator[str]:
    rows = by_load.loc[["none"]]
    if not rows["ac_feasible"].any():
        yield NONE_FEASIBLE
    if len(missing := rows[rows["predicted_loss_mw"].isna()]):
        yield f"No AC solution was found {_places(missing)}, so no model is judged there."


def _loads(rows: pd.DataFrame) -> tuple["pd.Series[float]", str]:
    """A profile's loads are told in MW."""
    return (rows["load_mw"], "MW of load") if "time" in rows else (rows["load_percent"], "% load")


def _span(rows: pd.DataFrame) -> str:
    loads, unit = _loads(rows)
    least, most = (f"{load:.5g}" for load in loads.agg(["min", "max"]))
    return f"at {least} {unit}" if least == most else f"from {least} to {most} {unit}"


def _places(rows: pd.DataFrame) -> str:
    loads, unit = _loads(rows)
    return f"at {some_of((f'{load:.5g}' for load in loads), 13)} {unit}"


def _extremes(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(map(_rounded, values.agg(["min", "max"]))))


def _rounded(value: float) -> str:
    """Three digits, however small it is."""
    return np.format_float_positional(round(value, 9) + 0.0, 3, fractional=False, trim="-")


def _limits(count: int) -> str:
    return f"{count} limits" if count > 1 else f"{count or 'no'} limit"


def _side_by_side(by_load: pd.DataFrame) -> pd.DataFrame:
    table = by_load.loc[["none"]].filter(["time", "load_percent", "load_mw"]).reset_index(drop=True)
    for model, rows in by_load.drop("none").groupby("model", sort=False):
        table[model] = rows["error_percent"].to_numpy()
    return table
