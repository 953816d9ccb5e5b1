"""Which elements of a net are units, and their data side by side."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ceed_pp import columns
from ceed_pp.arrays import Flags, Floats, Ints
from ceed_pp.errors import Faults
from ceed_pp.model.grid import NO_NODE, Grid
from ceed_pp.model.reading import Net, flags, numbers


@dataclass(frozen=True)
class Roster:
    """The units of a net: active ext_grids and gens, then controllable sgens, loads and storage.

    A wind farm is a unit even where it is not controllable, because its schedule has a cost.
    """

    net: Net
    rows: dict[str, Ints]  # per table, the positions of its units

    @classmethod
    def of(cls, net: Net, grid: Grid | None = None) -> "Roster":
        """Without a grid, units that are cut off from every slack are included."""
        rows = {}
        for et in columns.UNIT_TABLES:
            table = net[et]
            chosen = grid.elements[et].node != NO_NODE if grid else flags(table, "in_service", True)
            if et not in ("ext_grid", "gen"):
                chosen &= flags(table, "controllable", False) | ~np.isnan(
                    numbers(table, "rated_p_mw")
                )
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
    def keys(self) -> list[tuple[str, int]]:
        return list(zip(self.et.tolist(), self.element.tolist(), strict=True))

    @cached_property
    def names(self) -> list[str]:
        """Each unit's own name, or else its table and index."""
        given = [
            name for et, rows in self.rows.items() for name in self.net[et]["name"].to_numpy()[rows]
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

    def nodes(self, grid: Grid) -> Ints:
        return np.concatenate([grid.elements[et].node[rows] for et, rows in self.rows.items()])

    def column(self, name: str, default: float = np.nan) -> Floats:
        if name not in self.column_names:
            return np.full(len(self), default)
        return np.concatenate(
            [numbers(self.net[et], name, default)[rows] for et, rows in self.rows.items()]
        )

    def table(self, names: tuple[str, ...]) -> Floats:
        return np.column_stack([self.column(name) for name in names])

    def report(
        self, faults: Faults, is_bad: Flags, column: str | None, problem: str, remedy: str
    ) -> None:
        for unit in np.flatnonzero(is_bad):
            faults.add(*self.keys[unit], column, problem, remedy)
