import numpy as np
import pandas as pd
import pytest

from ceed_pp.paper.tables import compare, holm


def test_rivals_are_ranked_and_tested_and_rounding_noise_is_a_tie():
    ours = 100 + np.linspace(0, 1, 30)
    objectives = {"gpsoa": ours, "lower": ours - 2, "twin": ours + 1e-9, "higher": ours + 2}
    table = compare(pd.DataFrame(objectives).melt(var_name="algorithm", value_name="objective"))
    assert table["rank"].to_dict() == {"gpsoa": 2, "lower": 1, "twin": 2, "higher": 4}
    assert table.gpsoa_is.dropna().to_dict() == {
        "lower": "worse",
        "twin": "no different",
        "higher": "better",
    }


def test_holms_correction():
    assert holm(pd.Series({"a": 0.04, "b": 0.01, "c": 0.03})).to_dict() == pytest.approx(
        {"a": 0.06, "b": 0.03, "c": 0.06}
    )
