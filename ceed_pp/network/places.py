"""The names and buses of a net's elements, by which a reader finds them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ceed_pp.common.outage_sets import Element
from ceed_pp.network.columns import UNIT_TABLES
from ceed_pp.network.tables import Net

BUS_COLUMNS = {
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    **dict.fromkeys((*UNIT_TABLES, "xward"), ("bus",)),
    "bus": (),
}


class Places(NamedTuple):
    name: dict[Element, str]  # of those that have one
    buses: dict[Element, str]  # as in "3 to 4"

    def columns(self, groups: Iterable[Iterable[Element]]) -> dict[str, np.ndarray]:
        """For a table that has a row for each group of elements."""
        listed = list(groups)
        return {
            column: np.array(
                [" + ".join(texts[key] for key in group if key in texts) for group in listed],
                dtype=object,
            )
            for column, texts in self._asdict().items()
        }


def read_places(net: Net) -> Places:
    places = Places({}, {})
    for et, columns in BUS_COLUMNS.items():
        if not len(table := net[et]):
            continue
        indices = table.index.tolist()
        keys = [(et, index) for index in indices]
        ends = [table[column].tolist() for column in columns] or [indices]
        for key, buses in zip(keys, zip(*ends, strict=True), strict=True):
            places.buses[key] = " to ".join(str(int(bus)) for bus in buses)
        if "name" in table:
            named = zip(keys, table["name"].tolist(), table["name"].notna().tolist(), strict=True)
            places.name.update((key, str(name)) for key, name, has_one in named if has_one)
    return places
