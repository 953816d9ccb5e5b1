import numpy as np
import pandapower as pp
from horizons import answer_at, breaches_of, day_of, rows_admit, two_units
from hypothesis import given
from support import SEEDS

from ceed_pp.problem.rules.storage import CHARGING, DISCHARGING, Storage


def day(duration_h):
    """The store holds 10 of 20 MWh, never less than 2, and must end with 8."""
    net = two_units()
    limits = {"min_p_mw": -20, "max_p_mw": 20, "min_q_mvar": 0, "max_q_mvar": 0, "min_e_mwh": 2}
    data = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8, "final_soc_percent": 40}
    pp.create_storage(net, 0, 0, 20, soc_percent=50, controllable=True, **limits, **data)
    return day_of(net, {"demand_mw": 50, "duration_h": duration_h})


def with_store_at(horizon, p_mw):
    return answer_at(horizon, np.column_stack([np.zeros((len(p_mw), 2)), p_mw]))


def test_the_energy_follows_from_efficiencies_and_lengths():
    assert breaches_of(Storage, with_store_at(day([2, 1, 0.5]), [6, -16, 10])) == [
        (1, "min_e_mwh", 0.8, 2),
        (0, "max_e_mwh", 20.8, 20),
        (2, "final_soc_percent", 5.3, 8),
    ]


@given(SEEDS)
def test_with_its_directions_given_the_rows_admit_what_the_check_passes(seed):
    rng = np.random.default_rng(seed)
    horizon = day(rng.choice([0.5, 1, 2], 3))
    for p_mw in rng.uniform(-5, 7, (10, 3)):
        direction = np.where(p_mw > 0, CHARGING, DISCHARGING)[:, None]
        answer = with_store_at(horizon.with_rule(Storage(direction)), p_mw)
        assert rows_admit(Storage, answer) == (not breaches_of(Storage, answer))


def test_only_the_check_refuses_to_waste_energy_by_going_both_ways():
    answer = with_store_at(day([1]), [11.5])
    assert rows_admit(Storage, answer)
    assert breaches_of(Storage, answer) == [(0, "max_e_mwh", 20.35, 20)]
