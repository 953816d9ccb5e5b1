"""The electrical model of a net.

A *node* is a bus as the solver sees it: buses joined by closed switches are one node, and some
elements add inner nodes. Per-unit values are on `Grid.base_mva`.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ceed_pp.common.arrays import Complexes, Flags, Floats, Ints, sum_by
from ceed_pp.network.tables import Net
from ceed_pp.network.unit_table import UnitTable

NO_NODE = -1
SAME_SET_POINT_PU = 1e-8
UNLIMITED_MVAR = 1e9  # pandapower's stand-in for a missing limit, which its sharing rule uses


@dataclass(frozen=True)
class Elements:
    """One of the net's tables, row for row, with its stored powers before scaling."""

    index: Ints
    bus: Ints
    node: Ints  # NO_NODE if out of service or cut off
    scaling: Floats
    p_mw: Floats
    q_mvar: Floats


@dataclass(frozen=True)
class Regulators:
    """Everything that holds a voltage: ext_grids, gens, dcline ends and xwards' sources."""

    et: NDArray[np.str_]
    element: Ints
    node: Ints
    p_mw: Floats  # scaled; 0 for an ext_grid
    vm_pu: Floats
    va_rad: Floats
    min_q_mvar: Floats
    max_q_mvar: Floats
    is_slack: Flags
    slack_weight: Floats
    slack_node: Ints  # where its share of a distributed slack enters
    is_on: Flags  # False for a gen that a commitment has stopped

    @cached_property
    def nodes(self) -> Ints:
        """The regulated nodes, each once."""
        return np.unique(self.node)

    @cached_property
    def group(self) -> Ints:
        """For each regulator, the position of its node in `nodes`."""
        return np.searchsorted(self.nodes, self.node)

    @cached_property
    def group_size(self) -> Ints:
        """For each regulator, the number of regulators on its node."""
        return np.bincount(self.group)[self.group]

    @cached_property
    def first_on_node(self) -> Ints:
        return np.unique(self.group, return_index=True)[1][self.group]

    @cached_property
    def is_first_on_node(self) -> Flags:
        return self.first_on_node == np.arange(len(self.node))

    @cached_property
    def shares_slack_node(self) -> Flags:
        """The slacks, and the regulators beside them."""
        return self.total_on_node(self.is_slack) > 0

    @property
    def q_range_mvar(self) -> Floats:
        return np.column_stack([self.min_q_mvar, self.max_q_mvar])

    def label(self, regulator: int | np.integer) -> str:
        return f"{self.et[regulator]} {self.element[regulator]}"

    def total_on_node(self, values: Floats | Flags) -> Floats:
        """For each regulator, the sum of `values` over all regulators on its node."""
        return sum_by(self.group, values, len(self.nodes))[self.group]

    def equal_shares(self, takes_part: Flags) -> Floats:
        """Each regulator's share of its node, if those that take part share alike."""
        return takes_part / np.maximum(self.total_on_node(takes_part), 1)

    @cached_property
    def reactive_sharing(self) -> tuple[Floats, Floats]:
        """(offset_mvar, share): a regulator gives `offset + share * Q` of its node's total Q.

        This is runpp's rule: all sit at the same fraction of their range, and an ext_grid has
        no range.
        """
        has_range = self.et != "ext_grid"
        low = np.where(has_range, np.maximum(self.min_q_mvar, -UNLIMITED_MVAR), 0.0)
        high = np.where(has_range, np.minimum(self.max_q_mvar, UNLIMITED_MVAR), 0.0)
        middle = (low + high) / 2
        total_range = self.total_on_node(high - low)
        alike = self.equal_shares(self.is_on)
        share = np.divide(high - low, total_range, out=alike, where=total_range > 0)
        offset = np.where(total_range > 0, middle - share * self.total_on_node(middle), 0.0)
        return offset, share

    def shared_q_mvar(self, node_q_mvar: Floats, is_out: Flags | None = None) -> Floats:
        """Each regulator's Q, from the total on its node. `is_out` is by row and regulator."""
        offset_mvar, share = self.reactive_sharing
        q_mvar = offset_mvar + share * node_q_mvar
        if is_out is None:
            return q_mvar
        rows = np.flatnonzero((is_out & (self.group_size > 1)).any(axis=1))
        for pattern in np.unique(is_out[rows], axis=0) if len(rows) else ():
            cells = np.ix_(rows[(is_out[rows] == pattern).all(axis=1)], ~pattern)
            others = Regulators(*(getattr(self, field.name)[~pattern] for field in fields(self)))
            q_mvar[cells] = others.shared_q_mvar(node_q_mvar[cells])
        return q_mvar * ~is_out


@dataclass(frozen=True)
class BranchEnds:
    """Both ends of every live branch. Its current is `y_self V[node] + y_mutual V[far_node]`."""

    et: NDArray[np.str_]
    element: Ints
    winding: Ints  # 0 to 2 for hv, mv and lv of a trafo3w, and otherwise 0
    node: Ints
    far_node: Ints
    self_admittance: Complexes
    mutual_admittance: Complexes
    charging_pu: Floats  # a susceptance that the net holds as a shunt, though it is the branch's
    rated_current_pu: Floats  # at 100 % loading; infinite where there is no rating
    rated_power_pu: Floats
    max_loading_percent: Floats  # infinite where there is no limit

    @cached_property
    def limit_percent(self) -> Floats:
        """A limit counts only where there is a rating."""
        return np.where(np.isfinite(self.rated_power_pu), self.max_loading_percent, np.inf)

    def on_base(self, base_mva: float) -> "BranchEnds":
        """From a base of 1 MVA."""
        scaled = ["self_admittance", "mutual_admittance", "charging_pu"]
        scaled += ["rated_current_pu", "rated_power_pu"]
        return replace(self, **{name: getattr(self, name) / base_mva for name in scaled})

    def rating_pu(self, limits_power: bool) -> Floats:
        return self.rated_power_pu if limits_power else self.rated_current_pu

    def rated_admittance(self, limits_power: bool) -> Complexes:
        """The self admittance of the flow that a rating limits. MATPOWER's rule counts charging."""
        if limits_power:
            return self.self_admittance + 1j * self.charging_pu
        return self.self_admittance

    def current_pu(self, voltage: Complexes) -> Complexes:
        """Into the branch. Shape (..., ends), from voltages of shape (..., nodes)."""
        near, far = voltage[..., self.node], voltage[..., self.far_node]
        return self.self_admittance * near + self.mutual_admittance * far

    def power_pu(self, voltage: Complexes) -> Complexes:
        return voltage[..., self.node] * self.current_pu(voltage).conj()

    def loading_percent(self, voltage: Complexes) -> Floats:
        return 100 * np.abs(self.current_pu(voltage)) / self.rated_current_pu


@dataclass(frozen=True, eq=False)
class Grid:
    base_mva: float
    admittance: sparse.csr_array
    bus_index: Ints
    bus_node: Ints  # in net.bus order; NO_NODE if dead or cut off
    node_kv: Floats
    demand_mva: Complexes  # per node at 1 pu voltage: loads, motors, wards and storage, less sgens
    load_shares: Floats  # (nodes, 4): constant current and impedance parts of P, then of Q
    regulators: Regulators
    ends: BranchEnds
    elements: dict[str, Elements]  # ext_grid, gen, sgen, load, storage
    branch_index: dict[str, Ints]  # line, trafo, trafo3w, impedance
    takes_angles: bool  # False if a stored option makes runpp give every ext_grid the angle zero
    asymmetry: Floats  # per branch: |y_self| of its from end over its to end's, without the tap
    has_t_model: bool  # whether a transformer's iron lies between the halves of its leakage
    # The DC flow that gives start angles.
    dc_susceptance: Floats  # per branch
    shift_rad: Floats
    shunt_conductance: Floats  # per node

    @property
    def node_count(self) -> int:
        return len(self.demand_mva)

    @property
    def has_branches(self) -> bool:
        return len(self.ends.node) > 0

    @cached_property
    def port_nodes(self) -> Ints:
        """Shape (2, ports): the node and far node of each branch end, then of each node's shunt."""
        nodes = np.arange(self.node_count)
        return np.array([np.append(self.ends.node, nodes), np.append(self.ends.far_node, nodes)])

    @cached_property
    def island(self) -> Ints:
        """For each node, the number of its connected part."""
        links = (np.ones(len(self.ends.node)), (self.ends.node, self.ends.far_node))
        graph = sparse.coo_array(links, shape=(self.node_count,) * 2)
        return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)

    @cached_property
    def dcline_loss_mw(self) -> float:
        return -float(self.regulators.p_mw[np.char.startswith(self.regulators.et, "dcline")].sum())

    @cached_property
    def is_passive(self) -> bool:
        """Whether no branch or shunt can give active power, as one with a negative R does."""
        near, far = np.split(self.ends.self_admittance.real, 2)
        forth, back = np.split(self.ends.mutual_admittance, 2)
        # The smaller eigenvalue of the Hermitian part of each branch's admittance matrix.
        least = (near + far - np.hypot(near - far, np.abs(forth + back.conj()))) / 2
        return bool((least >= -1e-12 * np.abs(forth)).all() and (self.shunt_conductance >= 0).all())

    def island_losses_mw(self, voltage: Complexes) -> Floats:
        """By island, from the voltages of one flow or of a row of nodes per flow."""
        drawn_pu = (voltage * np.conj(voltage @ self.admittance.T)).real
        nodes = np.arange(self.node_count)
        is_in_island = sparse.csr_array((np.ones(len(nodes)), (self.island, nodes)))
        return (is_in_island @ drawn_pu.T).T * self.base_mva

    def with_demand(self, demand_mva: Complexes, **elements: Elements) -> "Grid":
        """`elements` make up that demand. It keeps what has been worked out about the topology."""
        changed = replace(self, demand_mva=demand_mva, elements=self.elements | elements)
        vars(changed).update(island=self.island, port_nodes=self.port_nodes)
        return changed

    def with_changes(self, port: Ints, y_self: Complexes, y_mutual: Complexes) -> "Grid":
        """With these admittances added to the ports' self and mutual ones."""
        node, far_node = self.port_nodes[:, port]
        entries = np.append(y_self, y_mutual), (np.tile(node, 2), np.append(node, far_node))
        admittance = self.admittance + sparse.csr_array(entries, shape=self.admittance.shape)
        by_port = np.zeros((2, self.port_nodes.shape[1]), dtype=np.complex128)
        np.add.at(by_port.T, port, np.column_stack([y_self, y_mutual]))
        ends = self.ends
        y_self, y_mutual = by_port[:, : len(ends.node)]
        y_self, y_mutual = ends.self_admittance + y_self, ends.mutual_admittance + y_mutual
        ends = replace(ends, self_admittance=y_self, mutual_admittance=y_mutual)
        conductance = self.shunt_conductance + by_port[0, len(ends.node) :].real
        return replace(self, admittance=admittance, ends=ends, shunt_conductance=conductance)

    def with_admittances_of(self, other: "Grid") -> "Grid":
        """`other` is the same network on the same base, with other taps or shunt steps."""
        names = ("admittance", "ends", "dc_susceptance", "shift_rad", "shunt_conductance")
        return replace(self, **{name: getattr(other, name) for name in names})

    def has_admittances_of(self, other: "Grid") -> bool:
        """Whether they differ only by rounding."""
        pairs = [
            (self.admittance.diagonal(), other.admittance.diagonal()),
            (self.ends.self_admittance, other.ends.self_admittance),
            (self.ends.mutual_admittance, other.ends.mutual_admittance),
        ]
        return all(np.allclose(*pair, rtol=1e-12, atol=1e-12) for pair in pairs)

    def unit_table(self, net: Net) -> UnitTable:
        """The units of the net that this grid was made from."""
        return UnitTable.of(net, {et: table.node != NO_NODE for et, table in self.elements.items()})

    def unit_nodes(self, unit_table: UnitTable) -> Ints:
        return np.concatenate(
            [self.elements[et].node[rows] for et, rows in unit_table.rows.items()]
        )

    def buses_at(self, nodes: Ints) -> Ints:
        return self.bus_index[np.isin(self.bus_node, nodes)]

    def at_buses(self, by_node: Floats) -> Floats:
        """Values of shape (..., nodes) in net.bus order, with NaN at dead buses."""
        by_bus = by_node.take(self.bus_node, axis=-1)
        by_bus[..., self.bus_node == NO_NODE] = np.nan
        return by_bus
