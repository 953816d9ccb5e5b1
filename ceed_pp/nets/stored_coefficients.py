"""The columns in which a net stores its loss coefficients."""

import numpy as np
import pandas as pd

from ceed_pp import columns
from ceed_pp.errors import some_of
from ceed_pp.nets.coefficients import DERIVE_AGAIN, KronCoefficients, arrays_for, coefficients_error
from ceed_pp.nets.roster import Roster


def has_stored(roster: Roster) -> bool:
    return any(columns.KRON_ID in roster.net[et].columns for et in columns.UNIT_TABLES)


def read_stored(roster: Roster) -> KronCoefficients:
    ids = roster.column(columns.KRON_ID)
    expected = {
        int(match[1]) for name in roster.column_names if (match := columns.KRON_B.fullmatch(name))
    }
    if np.isnan(ids).any():
        added = some_of(
            name for name, unit_id in zip(roster.names, ids, strict=True) if np.isnan(unit_id)
        )
        problem = f"the stored ones are stale: they do not cover {added}"
        raise coefficients_error(problem, DERIVE_AGAIN, columns.KRON_ID)
    if sorted(ids) != sorted(expected):
        problem = (
            "the stored ones are stale: they were made for "
            f"{len(expected)} units, not for these {len(ids)}"
        )
        raise coefficients_error(problem, DERIVE_AGAIN, columns.KRON_ID)
    b_per_mw = roster.table(tuple(columns.kron_column(int(unit_id)) for unit_id in ids))
    return KronCoefficients(
        b_per_mw, roster.column(columns.KRON_B0), roster.column(columns.KRON_B00)[0], roster.keys
    )


def write_stored(roster: Roster, coefficients: KronCoefficients) -> None:
    """Each unit gets a number and its row of B, so the data survive reindexing and saving."""
    b_per_mw, b0, b00_mw = arrays_for(coefficients, roster.keys)
    ids = np.arange(1, len(roster) + 1)
    names = [
        columns.KRON_ID,
        columns.KRON_B0,
        columns.KRON_B00,
        *map(columns.kron_column, ids.tolist()),
    ]
    data = np.column_stack([ids, b0, np.full(len(ids), b00_mw), b_per_mw])
    for et in columns.UNIT_TABLES:
        table = roster.net[et]
        own = roster.et == et
        table = table.drop(columns=[name for name in table.columns if columns.is_kron(str(name))])
        if own.any():
            added = pd.DataFrame(data[own], index=roster.element[own], columns=names)
            table = pd.concat([table, added.reindex(table.index)], axis=1)
        roster.net[et] = table
