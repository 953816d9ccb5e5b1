"""The ranking of algorithms, against the tests' textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import case

import ceed_pp as cp
from ceed_pp.analysis.ranking import holm, ranking_table
from ceed_pp.paper.tables import compare


def test_friedmans_statistic_and_the_pairs():
    """In ten trials, c is always last, and a beats b in half of them."""
    swing = np.arange(1, 11) * (-1.0) ** np.arange(10)
    table = ranking_table(pd.DataFrame({"c": 200 + swing, "a": 100.0, "b": 100 + swing}))
    assert table.mean_rank.to_dict() == {"a": 1.5, "b": 1.5, "c": 3}
    chi2 = 12 * 10 / (3 * 4) * (0.5**2 + 0.5**2 + 1**2)
    assert table.friedman_chi2.tolist() == pytest.approx([chi2] * 3)
    assert table.friedman_p["a"] == pytest.approx(stats.chi2.sf(chi2, 2))
    assert table.p_vs_c["a"] == table.p_vs_a["c"] == pytest.approx(3 * 2 / 2**10)
    assert table.p_vs_b["a"] > 0.5
    assert table.better_than.tolist() == [1, 1, 0]
    assert table.worse_than.tolist() == [0, 0, 2]


def test_a_run_that_is_not_feasible_loses():
    table = ranking_table(pd.DataFrame({"rash": [1.0] + [np.nan] * 9, "safe": np.arange(5, 15)}))
    assert table.mean_rank.to_dict() == {"safe": 1.1, "rash": 1.9}
    assert table.feasible_runs.tolist() == [10, 1]
    assert table.better_than["safe"] == 1


def test_algorithms_that_always_tie_do_not_differ():
    table = ranking_table(pd.DataFrame({"a": [5.0, 6.0], "b": [5.0, 6.0], "c": [5 + 1e-9, 6.0]}))
    assert table.mean_rank.tolist() == [2, 2, 2]
    assert table.friedman_p["a"] == table.p_vs_b["a"] == 1


def test_ties_do_not_change_who_wins():
    """`a` loses 60 trials narrowly, and wins 40 by more: its rank sums are 1830 and 3220."""
    differences = np.concatenate([np.arange(1, 61), -np.arange(61, 101), np.zeros(1000)])
    table = ranking_table(pd.DataFrame({"a": 1000 + differences, "b": 1000.0}))
    assert table.p_vs_b["a"] == pytest.approx(stats.wilcoxon(differences[:100]).pvalue)
    assert table.better_than.to_dict() == {"a": 1, "b": 0}


def test_holms_correction():
    assert holm([0.04, 0.01, 0.03]) == pytest.approx([0.06, 0.03, 0.06])


def test_the_papers_rivals_are_tested_against_gpsoa():
    ours = 100 + np.linspace(0, 1, 30)
    objectives = {"gpsoa": ours, "lower": ours - 2, "twin": ours + 1e-9, "higher": ours + 2}
    runs = pd.DataFrame(objectives).rename_axis("seed").reset_index()
    table = compare(runs.melt("seed", None, "algorithm", "objective").assign(feasible=True))
    assert table["rank"].to_dict() == {"gpsoa": 2, "lower": 1, "twin": 2, "higher": 4}
    assert table.gpsoa_is.dropna().to_dict() == {
        "lower": "worse",
        "twin": "no different",
        "higher": "better",
    }


def test_a_study_ranks_its_algorithms_and_stores_the_table(tmp_path):
    algorithms = ["gpsoa", "pso", "gsa"]
    study = cp.study(case("valve13"), None, tmp_path, algorithms=algorithms, seeds=6, refine=False)
    costs = study.results.pivot(index="seed", columns="algorithm", values="cost")
    assert study.ranking.mean_rank.to_dict() == pytest.approx(costs.rank(axis=1).mean().to_dict())
    assert study.ranking.friedman_p.iloc[0] == pytest.approx(
        stats.friedmanchisquare(*costs.to_numpy().T).pvalue
    )
    assert pd.read_csv(tmp_path / "ranking.csv").algorithm.tolist() == study.ranking.index.tolist()
    assert "Ranking of the algorithms" in repr(study)
