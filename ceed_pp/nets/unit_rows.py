"""Reads a unit table: one row per unit, in the column names that a net uses."""

from dataclasses import dataclass

import numpy as np

from ceed_pp import columns, sizes
from ceed_pp.files.tables import Table, TableFormat, TableSource, read_table

IDENTITY = ("et", "element", "name", "bus")
KNOWN = (
    *IDENTITY,
    *columns.POWER_LIMITS,
    *columns.P_COST,
    *columns.UNIT_DATA,
    *columns.zone_columns(1),
)
_SPELT_GREEK = ("alpha", "beta", "gamma", "delta", "eta", "zeta", "lambda", "xi")
_TEXTBOOK_NAMES = (*"abcdef", *"αβγδεζηλξ", *_SPELT_GREEK)
TEXTBOOK_HEADERS = frozenset(name + index for name in _TEXTBOOK_NAMES for index in ("", "i", "_i"))


@dataclass(frozen=True)
class UnitRows:
    table: Table
    names: list[str]
    values: list[dict[str, float]]  # per row, the cells that are filled in

    @classmethod
    def read(cls, source: TableSource, table_format: TableFormat | None) -> "UnitRows":
        table = read_table(
            source, KNOWN, table_format, ("et", "name"), columns.ZONE.fullmatch, _explain_textbook
        )
        sizes.check_size(table.place, len(table), sizes.MOST_UNITS, "units", "Merge small units")
        by_column = {
            column: table.numbers(column) for column in table.cells if column not in ("et", "name")
        }
        table.faults.raise_any()
        values = [
            {
                column: float(cells[row])
                for column, cells in by_column.items()
                if not np.isnan(cells[row])
            }
            for row in range(len(table))
        ]
        return cls(table, table.texts("name"), values)

    def is_wind(self, row: int) -> bool:
        return "rated_p_mw" in self.values[row]


def _explain_textbook(header: str) -> tuple[str, str] | None:
    if header not in TEXTBOOK_HEADERS:
        return None
    problem = (
        "the header is ambiguous: some authors write a + bP + cP^2, others "
        "aP^2 + bP + c, and likewise for emission"
    )
    remedy = (
        "Map it to the column that it means, as in --map "
        "a=cp2_eur_per_mw2,b=cp1_eur_per_mw,c=cp0_eur"
    )
    return problem, remedy
