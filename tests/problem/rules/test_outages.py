import copy

import pytest
from support import confirmed_by_runpp, horizon_of, keeps_limits, ring, without

import ceed_pp as cp
from ceed_pp.options import Options
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.rules.outages import Outages


@pytest.mark.parametrize("seed", range(4))
def test_the_check_names_the_outages_that_fail_in_runpp(seed):
    net = ring(seed)
    net.line["max_i_ka"] = 0.13
    result = cp.dispatch(copy.deepcopy(net))
    solved, horizon = confirmed_by_runpp(net, result), horizon_of(net, outages="all")
    failing = [
        line for line in net.line.index if not keeps_limits(without(solved, [("line", line)]))
    ]
    assert 0 < len(failing) < len(net.line)
    (finding,) = horizon.rule(Outages).check(Answer(horizon, [result._details.point]), Options())
    names = ", ".join(f"line {line}" for line in failing)
    assert f"of {names}. The other {len(net.line) - len(failing)} are" in finding.causes[0]
