"""Which elements of a net are units, and their data side by side."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ceed_pp.common.arrays import Flags, Floats, Ints
from ceed_pp.errors import Faults
from ceed_pp.network import columns
from ceed_pp.network.tables import Net, UnitKey, cells, flags, numbers, switches


def is_farm(table: pd.DataFrame) -> Flags:
    return ~np.isnan(numbers(table, "rated_p_mw"))


@dataclass(frozen=True)
class UnitTable:
    """The units of a net: active ext_grids and gens, then controllable sgens, loads and storage.

    A wind farm is a unit even where it is not controllable, because its set point has a cost.
    """

    net: Net
    rows: dict[str, Ints]  # per table, the positions of its units
    _read: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, net: Net, is_live: Mapping[str, Flags] | None = None) -> "UnitTable":
        """Without `is_live` for each table, units that are cut off from every slack count too."""
        rows = {}
        for et in columns.UNIT_TABLES:
            table = net[et]
            chosen = is_live[et] if is_live else flags(table, "in_service", True)
            if et not in columns.REGULATOR_TABLES:
                chosen = chosen & (flags(table, "controllable", False) | is_farm(table))
            if chosen.any():
                rows[et] = np.flatnonzero(chosen)
        return cls(net, rows)

    def __len__(self) -> int:
        return len(self.et)

    @cached_property
    def et(self) -> NDArray[np.str_]:
        return np.repeat(list(self.rows), [len(rows) for rows in self.rows.values()]).astype(str)

    @cached_property
    def element(self) -> Ints:
        parts = [self.net[et].index.to_numpy(np.int64)[rows] for et, rows in self.rows.items()]
        return np.concatenate([np.zeros(0, dtype=np.int64), *parts])

    @cached_property
    def keys(self) -> list[UnitKey]:
        return list(zip(self.et.tolist(), self.element.tolist(), strict=True))

    @cached_property
    def name(self) -> list[str]:
        """Each unit's own name, or else its table and index."""
        given = [
            name for et, rows in self.rows.items() for name in cells(self.net[et], "name")[rows]
        ]
        return [
            f"{et} {element}" if str(name) in ("", "None", "nan", "<NA>") else str(name)
            for name, (et, element) in zip(given, self.keys, strict=True)
        ]

    @cached_property
    def column_names(self) -> set[str]:
        return {str(column) for et in self.rows for column in self.net[et].columns}

    @cached_property
    def is_controllable(self) -> Flags:
        """For an ext_grid the flag frees only the voltage. Only a gen is free by default."""
        flag = self.column("controllable")
        return np.where(np.isnan(flag), self.et == "gen", flag != 0)

    @cached_property
    def is_uncertain(self) -> Flags:
        """The units with any column of an uncertain source."""
        return self.has_any(columns.SOURCES)

    @cached_property
    def pollutants(self) -> tuple[str, ...]:
        """The emission without a prefix, and then each pollutant for which a unit has data."""
        prefixes = columns.pollutants_in(self.column_names)
        return ("emission", *(name for name in prefixes if not self.lacks(name).all()))

    def lacks(self, pollutant: str) -> Flags:
        return ~self.has_any(columns.emission_columns(pollutant))

    def has_any(self, names: tuple[str, ...]) -> Flags:
        """The units with a value in any of these columns."""
        return np.count_nonzero(~np.isnan(self.table(names)), axis=1) > 0

    def column(self, name: str, default: float = np.nan) -> Floats:
        if name not in self.column_names:
            return np.full(len(self), default)
        if name not in self._read:
            read = switches if name in columns.SWITCHES else numbers
            parts = [read(self.net[et], name)[rows] for et, rows in self.rows.items()]
            self._read[name] = np.concatenate(parts)
        return np.where(np.isnan(self._read[name]), default, self._read[name])

    def of_rows(self, read: Callable[[pd.DataFrame], list[Any]]) -> NDArray[np.object_]:
        """By unit, from a function that gives an entry for each row of a table."""
        parts = [np.array(read(self.net[et]), dtype=object)[rows] for et, rows in self.rows.items()]
        return np.concatenate([np.zeros(0, dtype=object), *parts])

    def table(self, names: tuple[str, ...]) -> Floats:
        return np.column_stack([self.column(name) for name in names])

    def group(self, names: tuple[str, ...], faults: Faults) -> Floats:
        """Columns that only make sense together: a unit has all of them or none."""
        values = self.table(names)
        is_empty = np.isnan(values)
        remedy = f"Give all of {', '.join(names)}, or none"
        for column, unit in np.argwhere((is_empty & ~is_empty.all(axis=1, keepdims=True)).T):
            self.add_fault(faults, unit, names[column], "it is empty", remedy)
        return values

    def stored_powers(self) -> tuple[Floats, Floats]:
        """Each unit's (P in MW, Q in Mvar) as the net receives them."""
        scaling = self.column("scaling", 1.0)
        return self.column("p_mw", 0.0) * scaling, self.column("q_mvar", 0.0) * scaling

    def add_fault(
        self, faults: Faults, unit: int | np.integer, column: str | None, problem: str, remedy: str
    ) -> None:
        faults.add(*self.keys[unit], column, problem, remedy)

    def report(
        self, faults: Faults, is_bad: Flags, column: str | None, problem: str, remedy: str
    ) -> None:
        for unit in np.flatnonzero(is_bad):
            self.add_fault(faults, unit, column, problem, remedy)
