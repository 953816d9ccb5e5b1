"""What a load flow is given at each node, and how it varies from row to row."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ceed_pp.common.arrays import Flags, Floats, Ints, Records, records, sum_by
from ceed_pp.network.columns import REGULATOR_TABLES
from ceed_pp.network.grid import Grid

# A specification has shape (FIELDS, nodes), in per unit.
FIELDS = 6
P, Q = 0, 1  # net injection at 1 pu voltage, without what slacks and regulators find out
DEMAND_P, DEMAND_Q = 2, 3  # the part of it that a node's load shares scale with voltage
VM = 4  # the set point of a regulated node
HOLDS_Q = 5  # 1 where Q is given, 0 where the voltage magnitude is

INJECTION_SIGN = {"ext_grid": 1.0, "gen": 1.0, "sgen": 1.0, "load": -1.0, "storage": -1.0}


def stored_specification(grid: Grid, is_specified: Flags) -> Floats:
    """The net's own operating point. Regulators that are not `is_specified` inject no set P."""
    regulators, nodes = grid.regulators, grid.node_count
    demand = grid.demand_mva / grid.base_mva
    generation = sum_by(regulators.node, regulators.p_mw * is_specified, nodes) / grid.base_mva
    specification = np.ones((FIELDS, nodes))
    specification[P] = generation - demand.real
    specification[Q] = -demand.imag
    specification[DEMAND_P], specification[DEMAND_Q] = demand.real, demand.imag
    mean_vm_pu = regulators.total_on_node(regulators.vm_pu) / regulators.group_size
    specification[VM, regulators.node] = mean_vm_pu
    specification[HOLDS_Q, regulators.node[regulators.is_on]] = 0.0
    return specification


class Variation(NamedTuple):
    """A row's specification is `base`, plus `factor * values[row, column]` at each `target`."""

    base: Floats  # flattened from (FIELDS, positions)
    links: Records  # factor, column, target
    moves_set_points: bool

    def specifications(self, values: Floats) -> Floats:
        """Shape (rows, FIELDS, positions)."""
        specifications = np.tile(self.base, (len(values), 1))
        changes = values[:, self.links["column"]] * self.links["factor"]
        np.add.at(specifications.T, self.links["target"], changes.T)
        return specifications.reshape(len(values), FIELDS, -1)

    def total_p_pu(self, values: Floats) -> Floats:
        """For each row, the sum of all specified P."""
        nodes = len(self.base) // FIELDS
        links = self.links[self.links["target"] // nodes == P]
        varied_pu = (values[:, links["column"]] * links["factor"]).sum(axis=1)
        return self.base.reshape(FIELDS, nodes)[P].sum() + varied_pu


@dataclass
class VariationBuilder:
    """Collects the links from columns of values to fields of the specification."""

    grid: Grid
    specification: Floats
    _links: list[list[np.ndarray]] = field(default_factory=list)

    def link(
        self, columns: ArrayLike, kind: int, nodes: Ints, factor: ArrayLike, stored: ArrayLike = 0.0
    ) -> None:
        """`stored` is the value of each column that the specification already includes."""
        self._links.append(list(np.broadcast_arrays(columns, kind, nodes, factor, stored)))

    def link_power(
        self, et: str, kind: int, columns: Ints, nodes: Ints, scaling: ArrayLike, stored: Floats
    ) -> None:
        """Columns in MW (kind P) or Mvar (kind Q), with the sign that table `et` uses."""
        factor = np.broadcast_to(scaling, nodes.shape) * INJECTION_SIGN[et] / self.grid.base_mva
        self.link(columns, kind, nodes, factor, stored)
        if et not in REGULATOR_TABLES and self.grid.load_shares.any():
            self.link(columns, DEMAND_P if kind == P else DEMAND_Q, nodes, -factor, stored)

    def build(self, position: Ints) -> Variation:
        """`position` gives each node's place in the solver's order."""
        parts = [np.concatenate(part) for part in zip(*self._links, strict=True)]
        column, kind, node, factor, stored = parts or np.zeros((5, 0), dtype=np.int64)
        target = kind * self.grid.node_count + position[node]
        base = np.empty_like(self.specification)
        base[:, position] = self.specification
        return Variation(
            base=base.ravel() - np.bincount(target, factor * stored, base.size),
            links=records(factor=factor.astype(np.float64), column=column, target=target),
            moves_set_points=bool(((kind == VM) | (kind == HOLDS_Q)).any()),
        )
