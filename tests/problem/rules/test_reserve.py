import pytest
from horizons import answer_at, breaches_of, day_of, rows_admit, two_units

import ceed_pp as cp
from ceed_pp.problem.rules.reserve import Reserve


@pytest.mark.parametrize("adding_commitment", [False, True])
@pytest.mark.parametrize(
    ("reserve_mw", "expected"),
    [
        ([150, 50, 70], []),
        ([151, 50, 70], [(0, "reserve_mw", 150, 151)]),
        ([0, 51, 71], [(1, "reserve_mw", 50, 51), (2, "reserve_mw", 70, 71)]),
    ],
)
def test_only_running_thermal_units_count_up_to_their_capacity_in_that_period(
    reserve_mw, expected, adding_commitment
):
    net = two_units(min_p_mw=[0, 5])
    cp.create_wind_farm(net, 0, rated_p_mw=40.0)
    profile = {"dear.max_p_mw": [100, 100, 20], "reserve_mw": reserve_mw}
    on = [[True, True, True], [True, False, True], [True, True, True]]
    answer = answer_at(day_of(net, profile, True), [[40, 10, 0], [50, 0, 0], [40, 10, 0]], on)
    assert breaches_of(Reserve, answer) == expected
    assert rows_admit(Reserve, answer, adding_commitment) == (not expected)
