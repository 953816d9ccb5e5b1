"""Carbon intensity by proportional sharing: what leaves a node is a mix of all that enters it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, laplacian
from scipy.sparse.linalg import spsolve

from ceed_pp.common.arrays import Flags, Floats, Ints, sum_by
from ceed_pp.network.columns import GENERATOR_TABLES
from ceed_pp.problem.evaluator import OperatingPoint
from ceed_pp.problem.problem import DispatchProblem
from ceed_pp.results.active_power import ActivePower, Links, active_power
from ceed_pp.results.state_tables import unit_figures

IDLE_PU = 1e-8  # a smaller power is what a solver leaves of none
LEAK = 1e-12  # gives an island without any power the intensity zero
LOAD_COLUMNS = ["p_mw", "carbon_intensity_t_per_mwh", "emission", "emission_share"]
LOAD_COLUMNS += ["marginal_emission_t_per_mwh"]
NO_LOADS = pd.DataFrame(columns=["et", "element", "bus", *LOAD_COLUMNS], dtype=float).astype(
    {"et": object, "element": int, "bus": int}
)


class Tracing(NamedTuple):
    """The emissions of links and users add up to that of the units. All are in t/h."""

    power: ActivePower
    intensity_t_per_mwh: Floats  # by node
    of_links: Floats
    of_users: Floats
    emitted: float  # by the units, before any credit for exports


def trace(
    problem: DispatchProblem, point: OperatingPoint, from_stores: Floats | float = 0.0
) -> Tracing:
    """`from_stores` is the t/h that each supplied row of net.storage gives back, by its index.

    A unit that draws power, or that stands at a node without any, keeps its own emission.
    """
    power = active_power(problem, point)
    grid, _, links, users = power
    emitted, given = np.zeros((2, len(users.node)))
    emitted[: problem.layout.q] = unit_figures(problem, point.state[None])["emission"][0]
    given[stores_of(power)] = from_stores
    idle_mw, count = IDLE_PU * grid.base_mva, grid.node_count
    is_source = users.drawn_mw < np.where(np.isin(users.et, GENERATOR_TABLES), idle_mw, 0.0)

    received_mw, has_sender = (-links.drawn_mw).clip(min=0), links.drawn_mw[:, ::-1] > 0
    passed = _between_ends(links, received_mw * has_sender, count)
    made_mw = sum_by(users.node, -users.drawn_mw * is_source, count)
    made_mw += sum_by(links.node.ravel(), (received_mw * ~has_sender).ravel(), count)
    is_fed = _reached(passed > idle_mw, made_mw > idle_mw)
    is_source &= is_fed[users.node]

    # A node that no power reaches has the mean of its neighbours, which a first load would get.
    mixing = sparse.diags_array(made_mw + passed.sum(axis=1)) - passed
    spreading = laplacian(_between_ends(links, np.ones(links.node.shape), count))
    spreading += LEAK * sparse.eye_array(count)
    matrix = mixing.multiply(is_fed[:, None]) + spreading.multiply(~is_fed[:, None])
    carbon = sum_by(users.node, (emitted + given) * is_source, count)
    intensity = np.full(count, np.nan)
    if np.isfinite(emitted + given).all():
        intensity = spsolve(sparse.csc_array(matrix), carbon) + 0.0

    at_ends = intensity[links.node]
    carried = np.where(links.drawn_mw > 0, at_ends, at_ends[:, ::-1] * has_sender)
    of_users = np.where(is_source, -given, emitted + users.drawn_mw * intensity[users.node])
    of_links = (links.drawn_mw * carried).sum(axis=1)
    return Tracing(power, intensity, of_links, of_users + 0.0, emitted.clip(min=0).sum())


def stores_of(power: ActivePower) -> Ints:
    """The users that are rows of net.storage, by their index."""
    stores = np.flatnonzero(power.users.et == "storage")
    return stores[np.argsort(power.users.element[stores])]


def load_table(tracing: Tracing, marginal_t_per_mwh: Floats) -> pd.DataFrame:
    """Loads and stores, and the generators that draw power or keep their emission."""
    users, idle_mw = tracing.power.users, IDLE_PU * tracing.power.grid.base_mva
    is_listed = ~np.isin(users.et, GENERATOR_TABLES) | (users.drawn_mw > idle_mw)
    is_listed |= np.abs(tracing.of_users) > 0
    values = [users.drawn_mw + 0.0, tracing.intensity_t_per_mwh[users.node], tracing.of_users]
    values += [tracing.of_users / (tracing.emitted or np.inf), marginal_t_per_mwh[users.node]]
    columns = {"et": users.et.astype(object), "element": users.element, "bus": users.bus}
    columns |= dict(zip(LOAD_COLUMNS, values, strict=True))
    return pd.DataFrame({name: column[is_listed] for name, column in columns.items()})


def _between_ends(links: Links, values: Floats, count: int) -> sparse.csr_array:
    """Each end's value, in the row of its node and the column of its far node."""
    places = links.node.ravel(), links.node[:, ::-1].ravel()
    return sparse.csr_array((values.ravel(), places), shape=(count, count))


def _reached(receives_from: sparse.csr_array, is_origin: Flags) -> Flags:
    if not is_origin.any():
        return is_origin
    steps = dijkstra(receives_from.T, indices=np.flatnonzero(is_origin), min_only=True)
    return np.isfinite(steps)
