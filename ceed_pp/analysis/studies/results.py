"""StudyResult: a finished study's rows, totals and statistics."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ceed_pp.analysis.ranking import ranking_table
from ceed_pp.analysis.studies.folder import (
    CAVEATS,
    DESCRIPTION,
    FUELS,
    RESULTS,
    TEXT_COLUMNS,
    UNITS,
)
from ceed_pp.analysis.studies.runner import CARBON_COST, CURTAILED, OBJECTIVE, STOP_REASON
from ceed_pp.errors import error_in, some_of
from ceed_pp.io.files import PathLike, as_path
from ceed_pp.io.tables.reading import as_plain_text
from ceed_pp.problem.quantities import described
from ceed_pp.results import storage, text
from ceed_pp.results.fuel_tables import TOTAL_UNITS, fuel_section
from ceed_pp.results.result_text import ASSUMED, objective_in_words, totals

GOALS = ["cost", "emission"]
SPREAD = ["mean", "std", "min", "max"]


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult(storage.Saveable, text.Readable):
    """A finished study.

    Attributes:
        results: the folder's results.csv: a row per run, by profile row, algorithm and seed.
        caveats: what the verdicts rest on, as sentences.
        by_fuel: by algorithm, seed and fuel, the units' energy_mwh, curtailed_mwh, cost and
            emission, summed over the feasible rows.
        units: et, element, name and fuel of each unit whose output is a column of `results`. It is
            empty for the folder of an earlier release, until its study is called again.
        assumptions: the data that were assumed and not given, as sentences. Likewise.
        options: the options of the call, as plain data. Likewise.
        pollutants: the names of those among the columns of `results`. Likewise.
    """

    results: pd.DataFrame
    caveats: tuple[str, ...] = ()
    by_fuel: pd.DataFrame = field(default_factory=pd.DataFrame)
    units: pd.DataFrame = field(default_factory=pd.DataFrame)
    assumptions: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    pollutants: tuple[str, ...] = ()

    @property
    def feasible(self) -> bool:
        """At least one run is."""
        return bool(self.results["feasible"].any())

    @cached_property
    def totals(self) -> pd.DataFrame:
        """By algorithm and seed, sums over the feasible rows, each weighted by its duration."""
        groups = [self.results["algorithm"], self.results["seed"]]
        duration_h = self.results.get("duration_h", 1.0)
        summed = [*GOALS, "loss_mw", *self.results.columns.intersection([CARBON_COST, CURTAILED])]
        amounts = self._feasible_only(summed + self._further).mul(duration_h, axis=0)
        sums = amounts.groupby(groups, sort=False).sum(min_count=1)
        feasible = self.results["feasible"].groupby(groups, sort=False)
        counts = feasible.agg(rows="size", feasible_rows="sum")
        return counts.join(sums.rename(columns={"loss_mw": "loss_mwh", CURTAILED: "curtailed_mwh"}))

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """By profile row and algorithm, cost, emission and objective across the feasible seeds."""
        groups = [self.results[column] for column in ("row", "time", "algorithm")]
        table = self._feasible_only(GOALS + self._further).groupby(groups, sort=False).agg(SPREAD)
        table.columns = [f"{goal}_{statistic}" for goal, statistic in table.columns]
        return table.assign(
            feasible_seeds=self.results["feasible"].groupby(groups, sort=False).sum()
        )

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A row per algorithm, best first, from its objective in each pair of profile row and seed.

        It has the objective's best, mean, median, worst and std over the feasible runs, and then
        `mean_rank` with Friedman's test. `p_vs_gpsoa` and so on are Wilcoxon's signed-rank tests,
        with Holm's correction. `better_than` and `worse_than` count those below 0.05. The table is
        empty for a single algorithm.
        """
        algorithms = self.results["algorithm"].unique()
        if len(algorithms) < 2 or OBJECTIVE not in self.results:
            return pd.DataFrame()
        runs = self.results[["row", "seed", "algorithm"]].join(self._feasible_only([OBJECTIVE]))
        by_trial = runs.pivot(index=["row", "seed"], columns="algorithm", values=OBJECTIVE)
        return ranking_table(by_trial[algorithms])

    @property
    def _further(self) -> list[str]:
        """The objective and the quantities after it, which a folder of an earlier release lacks."""
        return list(self.results.loc[:, OBJECTIVE:]) if OBJECTIVE in self.results else []

    @property
    def _goal(self) -> str:
        """The column by which runs compare."""
        return OBJECTIVE if self._further else "cost"

    @property
    def _objective(self) -> str:
        return objective_in_words(self.options.get("objective", "cost"))

    def _feasible_only(self, columns: list[str]) -> pd.DataFrame:
        return self.results[columns].where(self.results["feasible"])

    def to_dict(self) -> dict[str, Any]:
        counts = {"runs": len(self.results), "feasible_runs": self.results["feasible"].sum()}
        verdict = {"feasible": self.feasible, "caveats": self.caveats}
        return storage.document(
            "study summary",
            {
                **verdict,
                **counts,
                "totals": self.totals,
                "by_fuel": self.by_fuel,
                "ranking": self.ranking,
            },
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"results": self.results, "totals": self.totals, "statistics": self.statistics}
        further = {"by_fuel": self.by_fuel, "ranking": self.ranking}
        return tables | {name: table for name, table in further.items() if not table.empty}

    def _sections(self) -> list[text.Section]:
        failed = self.results[~self.results["feasible"]]
        reasons = [
            f"row {run.row} {run.time}".rstrip() + f": {run.reason}"
            for run in failed.drop_duplicates("row").head(5).itertuples()
        ]
        spread = self.totals[self._goal].groupby("algorithm", sort=False).agg(SPREAD)
        has_seeds = self.results["seed"].nunique() > 1
        verdict = f"{len(self.results) - len(failed):,} of {len(self.results):,} runs are feasible"
        units = {
            name: described(name, self.pollutants).total_unit for name in self._further
        } | TOTAL_UNITS
        return [
            text.Section(verdict, self._figures(), notes=self.caveats),
            text.Section("The first runs that are not feasible", reasons),
            text.Section(ASSUMED, list(self.assumptions)),
            text.Section("Totals over the feasible rows", self.totals, units=units),
            fuel_section(self.by_fuel),
            text.Section(f"Total {self._goal} across seeds", spread if has_seeds else []),
            text.Section("Ranking of the algorithms", self.ranking),
        ]

    def _report_sections(self) -> list[text.Section]:
        runs = self.results.drop(columns=self.results.filter(regex=r"\.(p_mw|setting)$").columns)
        labels = ["algorithm", "seed", "duration_h", STOP_REASON]
        constant = [name for name in labels if name in runs and runs[name].nunique() == 1]
        runs = runs.drop(columns=constant).sort_values("feasible", kind="stable")
        title = "Runs" if runs["feasible"].all() else "Runs, first those that are not feasible"
        units = {name: described(name, self.pollutants).rate_unit for name in self._further[1:]}
        return [*self._sections(), text.Section(title, runs, units=units)]

    def _figures(self) -> dict[str, str]:
        rows = self.results.drop_duplicates("row")
        span = " to ".join(dict.fromkeys(rows["time"].iloc[[0, -1]]))
        figures = {
            "rows": f"{len(rows):,}, {span}" if span else f"{len(rows):,}",
            "algorithms": ", ".join(self.results["algorithm"].unique()),
            "seeds": some_of(self.results["seed"].unique()),
        }
        if self._objective != "cost":
            figures["objective"] = self._objective
        if len(self.totals) > 1:
            return figures
        cost, emission = self.totals[GOALS].iloc[0]
        by_fuel = self.by_fuel.reindex(columns=GOALS).set_axis(
            self.by_fuel.index.get_level_values(-1)
        )
        summed = totals(cost, emission, by_fuel, "", " t")
        if self.results["feasible"].all():
            return figures | summed
        return figures | {f"{name} of the feasible rows": total for name, total in summed.items()}


def load_study(folder: PathLike) -> StudyResult:
    """Read a finished study.

    Args:
        folder: the folder that was the study's `out`.

    Returns:
        Its results.

    Raises:
        InputError: if the folder holds no study, or one that has not ended.
    """
    place = as_path(folder, "folder")
    storage.read_document(place / DESCRIPTION, "study")
    if not (place / RESULTS).is_file():
        raise error_in(place, "the study has not ended", "Run the same command again to resume it")
    # A folder of an earlier release has no such file, or only the caveats in it.
    told = storage.read_document(place / CAVEATS, "caveats") if (place / CAVEATS).is_file() else {}
    by_fuel = pd.DataFrame()
    if (place / FUELS).is_file():
        by_fuel = read_results(place / FUELS).set_index(["algorithm", "seed", "fuel"])
    units = read_results(place / UNITS) if (place / UNITS).is_file() else pd.DataFrame()
    return StudyResult(
        results=read_results(place / RESULTS),
        by_fuel=by_fuel,
        units=units,
        options=told.get("options", {}),
        caveats=tuple(told.get("caveats", ())),
        assumptions=tuple(told.get("assumptions", ())),
        pollutants=tuple(told.get("pollutants", ())),
    )


def read_results(file: Path) -> pd.DataFrame:
    texts = dict.fromkeys((*TEXT_COLUMNS, "fuel", "name"), as_plain_text)
    table = pd.read_csv(file, converters=texts, float_precision="round_trip")
    return table.rename(columns=as_plain_text)
