"""The load flows after outages under each response, against runpp."""

import copy
from itertools import pairwise

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from scipy.optimize import brentq
from support import (
    FEATURE_SETS,
    SEEDS,
    add_line,
    add_unit,
    case,
    confirmed_after_outage,
    empty_net,
    faults_of,
    ring,
    ring_with,
    runpp,
    without,
)

import ceed_pp as cp
from ceed_pp.powerflow.outer_loops import share_out

pytestmark = pytest.mark.filterwarnings("ignore::ceed_pp.InputWarning")
Q_LIMITS = cp.OutageResponse(enforce_q_lims=True)
SHARED = cp.OutageResponse(distributed_slack=True)


def assert_same_voltages(after, net, slack_degree=0.0):
    net.res_bus["va_degree"] += slack_degree
    ours, theirs = (
        buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))
        for buses in (after.buses, net.res_bus.loc[after.buses.index])
    )
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


def with_slack_gen(net, **options):
    """runpp shares out all of an ext_grid's P, but of a slack gen's only the change."""
    (p_mw,), net = runpp(net, **options).res_ext_grid.p_mw, copy.deepcopy(net)
    bus, vm_pu, weight = net.ext_grid.iloc[0][["bus", "vm_pu", "slack_weight"]]
    net.ext_grid["in_service"] = False
    pp.create_gen(net, bus, p_mw, vm_pu, slack=True, slack_weight=weight)
    return net


@given(FEATURE_SETS, SEEDS)
def test_reactive_limits_on_random_nets(features, seed):
    net = ring_with(features - {"gen at the slack", "dcline"}, seed)
    net.gen[["min_q_mvar", "max_q_mvar"]] = -6.0, 9.0
    screen = cp.contingencies(net, [("line", 0)], response=Q_LIMITS)
    for outage in ([("line", seed % 5)], [("gen", 7), ("line", 1)]):
        if (after := screen.after_outage(outage)).converged:
            assert_same_voltages(after, runpp(without(net, outage), enforce_q_lims=True))


@pytest.mark.parametrize("enforce_q_lims", [False, True])
def test_a_distributed_slack_on_case118(enforce_q_lims):
    net = case("case118")
    net.gen["slack_weight"] = np.random.default_rng(1).uniform(0, 1, len(net.gen))
    net.gen[["min_p_mw", "max_p_mw"]] = -1e4, 1e4
    response = cp.OutageResponse(enforce_q_lims=enforce_q_lims, distributed_slack=True)
    screen = cp.contingencies(net, response=response)
    peer = with_slack_gen(net, enforce_q_lims=enforce_q_lims)
    for outage in (("line", 30), ("trafo", 0), ("gen", 4)):
        theirs = runpp(without(peer, [outage]), **vars(response))
        assert_same_voltages(screen.after_outage(outage), theirs, net.ext_grid.va_degree[0])
    assert screen.table.converged.all()
    row = screen.table.set_index("outage").loc["trafo 0"]
    assert row.min_vm_pu == pytest.approx(screen.after_outage(("trafo", 0)).buses.vm_pu.min())


@pytest.mark.parametrize("seed", range(3))
def test_units_share_a_lost_one_up_to_their_limits(seed):
    """The reference raises one level in runpp until the slack supplies just its share."""
    net = ring(seed)
    net.gen["scaling"] = net.sgen["scaling"] = 1.0
    net.gen.loc[7, "p_mw"], net.gen.loc[3, "p_mw"], net.sgen["p_mw"] = 40.0, 78.0, 12.0
    net.load["p_mw"] *= 2.5
    (slack_mw,), theirs = runpp(net).res_ext_grid.p_mw, without(net, [("gen", 7)])
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -200.0, 200.0

    def slack_surplus_mw(level):
        theirs.gen.loc[3, "p_mw"] = min(78 + 80 * level, 80)
        theirs.sgen["p_mw"] = min(12 + 30 * level, 30)
        return runpp(theirs).res_ext_grid.p_mw[0] - slack_mw - 200 * level

    slack_surplus_mw(brentq(slack_surplus_mw, 0, 1, xtol=1e-13))
    assert theirs.gen.p_mw[3] == 80
    assert 12 < theirs.sgen.p_mw[0] < 30
    assert_same_voltages(cp.contingencies(net, response=SHARED).after_outage(("gen", 7)), theirs)


@given(SEEDS)
def test_no_order_of_the_units_plays_a_part(seed):
    rng = np.random.default_rng(seed)
    weight, amount_mw = rng.uniform(0, 1, (6, 9)).round(1), rng.uniform(-90, 90, 6)
    room_mw, order = rng.uniform(0, 20, (9, 2)) * [-1, 1], rng.permutation(9)
    moves_mw = share_out(amount_mw, weight, room_mw)
    shuffled_mw = share_out(amount_mw, weight[:, order], room_mw[order])
    np.testing.assert_allclose(shuffled_mw, moves_mw[:, order], atol=1e-9)
    assert ((room_mw[:, 0] <= moves_mw) & (moves_mw <= room_mw[:, 1])).all()
    placeable_mw = amount_mw.clip(*((weight > 0) @ room_mw).T)
    np.testing.assert_allclose(moves_mw.sum(axis=1), placeable_mw, atol=1e-9)


def test_each_island_shares_its_own_change():
    net = ring_with({"island"})
    before = runpp(copy.deepcopy(net)).res_gen.p_mw
    units = cp.contingencies(net, response=SHARED).after_outage(("gen", 7)).units
    p_mw = units.query("et == 'gen'").set_index("element").p_mw
    assert p_mw[3] > before[3] + 1
    assert p_mw[net.gen.index[-1]] == pytest.approx(before.iloc[-1], abs=1e-6)


def test_what_no_unit_has_room_for_breaches_the_slacks_limit():
    net = ring()
    net.gen["scaling"] = net.sgen["scaling"] = 1.0
    net.gen["max_p_mw"] = net.sgen["max_p_mw"] = 11.0
    net.ext_grid["max_p_mw"] = runpp(net).res_ext_grid.p_mw + 1
    after = cp.contingencies(net, response=SHARED).after_outage(("gen", 7))
    (breach,) = after.violations.query("limit == 'max_p_mw'").itertuples()
    assert breach.et == "ext_grid"
    assert breach.value - breach.bound == pytest.approx(10 - 3, abs=0.5)


def test_sgens_beside_the_slack_take_over_its_q():
    net = ring()
    add_unit(net, "sgen", net.ext_grid.bus[0], 22.0)
    (q_mvar,) = runpp(without(net, [("line", 0)])).res_ext_grid.q_mvar
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = q_mvar - 50, q_mvar - 5
    assert "ext_grid" in set(cp.contingencies(net).after_outage(("line", 0)).violations.et)
    after = cp.contingencies(net, response=Q_LIMITS).after_outage(("line", 0))
    assert "ext_grid" not in set(after.violations.et)
    after.apply(net)
    solved = runpp(without(net, [("line", 0)]))
    assert solved.res_ext_grid.q_mvar[0] <= q_mvar - 5 + 1e-6
    assert solved.res_ext_grid.q_mvar[0] + solved.res_sgen.q_mvar[1] == pytest.approx(q_mvar)


def test_a_bad_response_is_refused():
    assert "corrective" in faults_of(cp.OutageResponse, corrective=10)
    assert "enforce_q_lims" in faults_of(cp.OutageResponse, enforce_q_lims="yes")
    net = ring()
    assert "only with outages" in faults_of(cp.dispatch, net, response=Q_LIMITS)
    assert "is no OutageResponse" in faults_of(cp.contingencies, net, response=True)
    net.gen["slack_weight"], net.gen["corrective_mw"] = [1.0, -1.0], [-2.0, 0.0]
    both = cp.OutageResponse(distributed_slack=True, corrective=0.1)
    message = faults_of(cp.contingencies, net, response=both)
    assert "slack_weight" in message
    assert "corrective_mw" in message


def chain_between_two_grids():
    """Each line's outage leaves two islands, with an ext_grid in each."""
    net = empty_net()
    buses = pp.create_buses(net, 4, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    for start, end in pairwise(buses):
        add_line(net, start, end)
    pp.create_loads(net, buses[1:3], [30.0, 70.0], 5.0)
    add_unit(net, "ext_grid", buses[0], 10.0, 150.0)
    add_unit(net, "ext_grid", buses[3], 20.0, 150.0)
    add_unit(net, "gen", buses[2], 30.0, 50.0)
    net.gen["p_mw"] = 20.0
    return net


@pytest.mark.parametrize("line", range(3))
def test_each_part_shares_its_own_change_where_an_outage_separates_two_grids(line):
    net = chain_between_two_grids()
    after = cp.contingencies(net, response=SHARED).after_outage(("line", line))
    intact_mw = runpp(net).res_ext_grid.p_mw
    after.apply(net)
    assert_same_voltages(after, solved := runpp(without(net, [("line", line)])))
    beside_gen = 0 if line == 2 else 1
    moved_mw = (solved.res_ext_grid.p_mw - intact_mw)[beside_gen]
    assert abs(moved_mw) > 5
    assert solved.res_gen.p_mw[0] - 20 == pytest.approx(moved_mw * 50 / 150, abs=1e-5)


@pytest.mark.parametrize("corrective", [0.0, 0.3])
def test_outages_that_separate_two_grids_can_be_secured(corrective):
    net = chain_between_two_grids()
    net.line["max_i_ka"] = 0.4
    response = cp.OutageResponse(distributed_slack=True, corrective=corrective)
    result = cp.dispatch(net, outages="all", response=response)
    assert result.feasible
    assert result.security_cost > 1
    for line in range(3):
        confirmed_after_outage(net, result, ("line", line))


@pytest.mark.parametrize(("outages", "left"), [("all", 2), ([("line", 0)], 0)])
def test_the_state_after_an_outage_says_how_many_circuits_stay(outages, left):
    net = ring()
    net.line.loc[0, "parallel"] = 3
    after = cp.contingencies(net, outages).after_outage(("line", 0))
    assert after.circuits_left == {("line", 0): left}
    assert ("loses one circuit, and keeps 2" in repr(after)) == bool(left)
    net.line.loc[0, ["parallel", "in_service"]] = left or 3, bool(left)
    assert_same_voltages(after, runpp(net))


def test_an_outage_of_nothing_is_refused():
    assert "it names no element" in faults_of(cp.contingencies(ring()).after_outage, [])
