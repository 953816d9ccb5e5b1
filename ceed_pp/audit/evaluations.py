"""Evaluations: what `evaluate` returns for a table of dispatches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd

from ceed_pp.results import storage, text
from ceed_pp.results.result import DispatchResult
from ceed_pp.search.judge import Population
from ceed_pp.search.task import Task
from ceed_pp.solving import audited, figures

SUMMARY = ["cost", "emission", "loss_mw", "balance_error_mw", "feasible"]


@dataclass(frozen=True, repr=False, eq=False)
class Evaluations(Sequence[DispatchResult], storage.Saveable, text.Readable):
    """The results for a table of dispatches, in its order. `table` has a row for each."""

    labels: list[str]
    _task: Task
    _population: Population
    _options: dict[str, Any]

    def __len__(self) -> int:
        return len(self.labels)

    @overload
    def __getitem__(self, row: int) -> DispatchResult: ...
    @overload
    def __getitem__(self, row: slice) -> list[DispatchResult]: ...
    def __getitem__(self, row: int | slice) -> DispatchResult | list[DispatchResult]:
        if isinstance(row, slice):
            return [self[each] for each in range(len(self))[row]]
        return audited(self._task, self._population.candidate(row), self._options)

    @property
    def feasible(self) -> bool:
        """Every dispatch is."""
        return bool(self.table["feasible"].all())

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = [figures(self._task, self._population.candidate(row)) for row in range(len(self))]
        return pd.DataFrame(rows, index=pd.Index(self.labels, name="dispatch"))[SUMMARY]

    def to_dict(self) -> dict[str, Any]:
        labelled = zip(self.labels, self, strict=True)
        dispatches = [{"dispatch": label, **result.to_dict()} for label, result in labelled]
        head = storage.document("evaluations", {"feasible": self.feasible})
        return {**head, "dispatches": dispatches}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "dispatches": self.table,
            "violations": self._stacked("violations"),
            "units": self._stacked("units"),
        }

    def _stacked(self, name: str) -> pd.DataFrame:
        parts = [getattr(result, name) for result in self]
        return pd.concat(parts, keys=self.labels, names=["dispatch", None]).droplevel(1)

    def _sections(self) -> list[text.Section]:
        failed = np.flatnonzero(~self.table["feasible"])
        causes = [
            f"{self.labels[row]}: {cause}"
            for row in failed[: text.MOST_LIMIT_ROWS]
            for cause in self[row].causes
        ]
        return [
            text.Section(
                f"{len(self) - len(failed)} of {len(self)} dispatches are feasible", self.table
            ),
            text.Section("Why not", causes),
        ]
