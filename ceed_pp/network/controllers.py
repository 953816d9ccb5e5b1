"""pandapower's controllers. None of them runs here, but their data are read."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ceed_pp.common.arrays import Floats, Ints, joined, rows_of
from ceed_pp.errors import some_of, warn
from ceed_pp.network.grid import NO_NODE, Grid
from ceed_pp.network.tables import Net, UnitKey, flags

SERIES_CONTROL, TAP_CONTROL = "ConstControl", "DiscreteTapControl"
INSIDE_PU = 1e-6  # a tap controller also steps at a voltage that lies right on its band's edge


class TapBands(NamedTuple):
    """The voltage bands within which tap controllers leave their taps alone."""

    controller: Ints
    node: Ints
    band_pu: Floats  # (bands, 2)


NO_TAP_BANDS = TapBands(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros((0, 2)))


def controllers_in_service(net: Net) -> Iterator[tuple[int, Any]]:
    if len(table := net.get("controller", ())):
        yield from table["object"][flags(table, "in_service", True)].items()


def is_of_class(controller: object, name: str) -> bool:
    """By name, since a study's workers do without pandapower."""
    return any(kind.__name__ == name for kind in type(controller).__mro__)


def series_controllers(net: Net) -> Iterator[tuple[int, Any]]:
    for index, controller in controllers_in_service(net):
        if is_of_class(controller, SERIES_CONTROL) and controller.data_source is not None:
            yield index, controller


def active_controllers(net: Net) -> Ints:
    """Those that runpp with run_control=True obeys. A time series acts only in run_timeseries."""
    active = [
        index
        for index, controller in controllers_in_service(net)
        if not is_of_class(controller, SERIES_CONTROL)
    ]
    return np.array(active, dtype=np.int64)


def warn_of_controllers(controllers: Ints) -> None:
    if len(controllers):
        warn(f"controller {some_of(controllers)} will not run: taps and set points stay as stored")


def read_tap_bands(net: Net, grid: Grid, dispatched: list[UnitKey]) -> TapBands:
    """Of the controllers whose transformers are all among the `dispatched` ones."""
    bands = [NO_TAP_BANDS]
    for index, controller in controllers_in_service(net):
        if not is_of_class(controller, TAP_CONTROL):
            continue
        et, elements = controller.element, np.atleast_1d(controller.element_index)
        if all((et, element) in dispatched for element in elements.tolist()):
            buses = net[et].loc[elements, f"{controller.side}_bus"]
            nodes = grid.bus_node[net.bus.index.get_indexer(buses)]
            band_pu = np.empty((len(nodes), 2))
            band_pu[:, 0], band_pu[:, 1] = controller.vm_lower_pu, controller.vm_upper_pu
            band_pu += [INSIDE_PU, -INSIDE_PU]
            by_transformer = TapBands(np.full(len(nodes), index), nodes, band_pu)
            bands.append(rows_of(by_transformer, nodes != NO_NODE))
    return joined(*bands)
