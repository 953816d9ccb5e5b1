"""A user's function as an objective or a cap, against built-in quantities, limits and SciPy."""

import copy
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.optimize import minimize
from support import (
    FEATURE_SETS,
    SEEDS,
    assert_same_flow,
    case,
    confirmed_by_runpp,
    faults_of,
    ring,
    ring_with,
    runpp,
    with_fine_steps,
)

import ceed_pp as cp
from ceed_pp.problem.cutting_planes import Sampler

WORST_LINE = cp.Quantity("worst line", lambda batch: batch.line_loading_percent.max(axis=1))
OWN_LOSS = cp.Quantity("own loss", lambda batch: batch.loss_mw)
TWO_HOURS = pd.DataFrame({"load_scale": [0.7, 1.0]})


@settings(max_examples=10)
@given(FEATURE_SETS, SEEDS)
def test_the_batch_holds_what_runpp_shows(features, seed):
    net, seen = ring_with(features, seed), []
    result = cp.dispatch(net)
    spy = cp.Quantity("spy", lambda batch: seen.append(batch) or batch.cost)
    assert cp.evaluate(net, result.units, objective=spy).objective == pytest.approx(result.cost)
    batch, solved = seen[-1], confirmed_by_runpp(net, result, limits=False)
    assert_same_flow(batch, 0, solved)
    fields = [(et, column) for et in ("gen", "ext_grid") for column in ("p_mw", "q_mvar")]
    for et, column in fields + [(et, "loading_percent") for et in ("line", "trafo", "trafo3w")]:
        theirs = solved[f"res_{et}"][column][net[et].index].fillna(0)
        np.testing.assert_allclose(getattr(batch, f"{et}_{column}")[0], theirs, atol=1e-4)
    np.testing.assert_allclose(batch.unit_p_mw[0], result.units.p_mw, atol=1e-5)


def test_copies_of_built_in_quantities_reach_their_optima():
    net = with_fine_steps(case("ieee30_controls"))
    options = {"controls": ["taps", "shunts"], "branch_limit": "power"}
    is_load = ~net.bus.index.isin(cp.unit_table(net).bus)

    def with_deviation(batch):
        return batch.cost + 100 * np.abs(batch.vm_pu[:, is_load] - 1).sum(axis=1)

    for own, built_in in (
        (cp.Quantity("own", with_deviation), {"cost": 1, "voltage_deviation": 100}),
        (OWN_LOSS, "loss"),
    ):
        result = cp.dispatch(net, own, **options)
        assert result.feasible
        assert result.objective == pytest.approx(
            cp.dispatch(net, built_in, **options).objective, rel=1e-5
        )
        assert result.lower_bound is None
        assert own.name in result.bound_reason


def test_the_least_of_a_maximum_is_that_of_its_epigraph():
    net = ring(1)
    net.sgen["in_service"] = False
    result = cp.dispatch(net, WORST_LINE, optimize_voltage=False, network_limits=False)

    def room(x):
        net.gen["p_mw"] = x[:2]
        return np.append(x[2] - runpp(net).res_line.loading_percent, net.res_ext_grid.p_mw)

    found = minimize(
        lambda x: x[2],
        [20.0, 20.0, 50.0],
        method="SLSQP",
        bounds=[(0, 80)] * 2 + [(0, None)],
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-5, "ftol": 1e-9},
    )
    assert result.objective == pytest.approx(found.fun, rel=1e-4)
    assert np.sort(room(found.x)[:-1])[1] < 1e-4  # two lines tie, so the optimum is a corner


def test_a_cap_on_the_worst_line_equals_a_limit_on_each():
    net = case("ieee30_wind")
    result, limited = cp.dispatch(net, caps={WORST_LINE: 70}), copy.deepcopy(net)
    limited.line["max_loading_percent"] = 70.0
    confirmed_by_runpp(limited, result)
    assert result.cost == pytest.approx(cp.dispatch(limited).cost, rel=1e-5)
    assert result.cost > 1.001 * cp.dispatch(net).cost
    assert "worst line_cap" in result.binding.limit.tolist()


@pytest.mark.parametrize("losses", ["ac", "kron", "none"])
def test_a_cap_on_the_largest_output_equals_a_limit_on_each(losses):
    largest = cp.Quantity("largest", lambda batch: batch.unit_p_mw.max(axis=1))
    net, limited = case("case9"), case("case9")
    limited.gen["max_p_mw"] = limited.ext_grid["max_p_mw"] = 115.0
    result = cp.dispatch(net, caps={largest: 115}, losses=losses)
    assert result.feasible
    assert result.cost == pytest.approx(cp.dispatch(limited, losses=losses).cost, rel=1e-4)
    assert result.cost > 1.001 * cp.dispatch(net, losses=losses).cost


def test_a_function_without_a_slope_keeps_the_swarms_answer():
    count = cp.Quantity("busy lines", lambda batch: (batch.line_loading_percent > 50).sum(axis=1))
    net = case("ieee30_wind")
    result = cp.dispatch(net, count)
    assert result.objective == (confirmed_by_runpp(net, result).res_line.loading_percent > 50).sum()
    assert result.objective <= cp.dispatch(net, count, refine=False).objective


def test_a_schedule_caps_each_period_or_the_sum():
    net = ring(1)
    cap_mwh = 0.9 * cp.schedule(net, TWO_HOURS).quantities["loss"]
    summed = cp.Quantity("own loss", OWN_LOSS.function, summed=True)
    day = cp.schedule(net, TWO_HOURS, caps={summed: cap_mwh})
    assert day.feasible
    assert day.cost == pytest.approx(
        cp.schedule(net, TWO_HOURS, caps={"loss": cap_mwh}).cost, rel=1e-6
    )
    each = cp.schedule(net, TWO_HOURS, caps={OWN_LOSS: cap_mwh / 2})
    assert each.feasible
    assert each.table.loss_mw.max() == pytest.approx(cap_mwh / 2, rel=1e-4)
    assert "commit" in faults_of(cp.schedule, net, TWO_HOURS, objective=OWN_LOSS, commit=True)


def test_a_study_resumes_only_with_the_same_function(tmp_path):
    def study(factor):
        own = cp.Quantity("own", lambda batch: factor * batch.loss_mw)
        return cp.study(ring(1), TWO_HOURS, tmp_path, objective=own).results

    first = study(2)
    np.testing.assert_allclose(first.own, 2 * first.loss_mw)
    pd.testing.assert_frame_equal(study(2), first)
    assert "not the same" in faults_of(study, 3)


@pytest.mark.parametrize(
    "source",
    [
        "own = lambda batch: FACTOR * batch.loss_mw",
        "own = lambda batch: sum(FACTOR * batch.loss_mw for _ in range(1))",
        "own = lambda batch: settings.FACTOR * batch.loss_mw",
        "def scaled(x): return FACTOR * x\nown = lambda batch: scaled(batch.loss_mw)",
        "a = lambda: FACTOR\nb = lambda: a()\nc = lambda: b()\nd = lambda: c()\n"
        "own = lambda batch: d() * batch.loss_mw",
        "class Own:\n def __call__(self, batch): return FACTOR * batch.loss_mw\nown = Own()",
        "import numba\nfactor = numba.njit(lambda: FACTOR)\n"
        "own = lambda batch: factor() * batch.loss_mw",
        "import scipy.stats\nwind = scipy.stats.norm(FACTOR)\nwind.rvs()\n"
        "own = lambda batch: wind.mean() * batch.loss_mw",
        "from functools import partial\n"
        "own = partial(lambda one, batch: one * FACTOR * batch.loss_mw, 1)",
    ],
)
def test_a_study_notices_a_changed_global_wherever_it_is_read(tmp_path, source):
    def study(factor, unread=0):
        settings = ModuleType("settings")
        vars(settings).update(__file__="settings.py", FACTOR=factor, UNREAD=unread)
        script = {"__name__": "script", "FACTOR": factor, "settings": settings, "loss_mw": unread}
        exec(source, script)
        own = cp.Quantity("own", script["own"])
        return cp.study(ring(1), TWO_HOURS, tmp_path, objective=own, workers=1).results

    first = study(2)
    np.testing.assert_allclose(first.own, 2 * first.loss_mw)
    pd.testing.assert_frame_equal(study(2, unread=1), first)
    assert "not the same" in faults_of(study, 3)


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda batch: 1 / 0, "raised ZeroDivisionError"),
        (lambda batch: batch.voltage, "raised AttributeError"),
        (lambda batch: batch.loss_mw * np.nan, "returned NaN"),
        (lambda batch: batch.loss_mw * np.inf, "returned inf"),
        (lambda batch: batch.vm_pu, "returned the shape"),
        (lambda batch: batch.vm_pu.max(), "returned the shape ()"),
        (lambda batch: batch.loss_mw * 1j, "complex"),
        (lambda batch: None, "returned None"),
        (lambda batch: batch.loss_mw - batch.loss_mw.mean(), "from that row alone"),
        (lambda batch: batch.loss_mw / batch.loss_mw.max(), "from that row alone"),
        (lambda batch: batch.loss_mw / batch.loss_mw.min(), "from that row alone"),
        (lambda batch: batch.emission, "reads the emission"),
    ],
)
def test_a_faulty_function_is_named(function, said):
    message = faults_of(cp.dispatch, case("case9"), cp.Quantity("mine", function))
    assert "quantity 'mine'" in message
    assert said in message


def test_other_faults_of_a_quantity():
    assert "'own loss'" in faults_of(cp.Quantity, "loss", np.sum)
    assert "cannot be called" in faults_of(cp.Quantity, "mine", 3)
    assert "losses='ac'" in faults_of(cp.dispatch, case("case9"), WORST_LINE, losses="none")
    highest = cp.Quantity("highest", lambda batch: batch.vm_pu.max(axis=1))
    assert "np.nanmax" in faults_of(cp.dispatch, ring_with({"dead parts"}), highest)

    calls = iter(range(12))
    late = cp.Quantity("late", lambda batch: batch.loss_mw + 0 * next(calls))
    assert "raised StopIteration" in faults_of(cp.dispatch, case("case9"), late)


def test_a_function_may_overwrite_its_batch():
    def careless(batch):
        batch.unit_p_mw[:] = batch.cost[:] = 0
        return batch.loss_mw

    net = case("case9")
    result = cp.dispatch(net, cp.Quantity("careless", careless))
    confirmed_by_runpp(net, result)
    assert result.objective == pytest.approx(cp.dispatch(net, "loss").objective, rel=1e-5)


@given(SEEDS)
def test_the_model_is_exact_for_corners_and_squares(seed):
    rng = np.random.default_rng(seed)
    corner, slope, offset = rng.uniform(-0.2, 0.2, 3), rng.uniform(1, 2, 3), rng.uniform(0, 0.3, 3)

    def function(u):
        own_terms = np.abs(u[:, :3] - corner).sum(axis=1) + (u[:, 3] - 0.3) ** 2
        return own_terms + (u[:, 4:] * slope + offset).max(axis=1)

    model = Sampler(function, -np.ones(7), np.ones(7), np.zeros(7, int), rng).model([])
    points = rng.uniform(-1, 1, (50, 7))
    np.testing.assert_allclose(list(map(model.at, points)), function(points), atol=1e-4)
