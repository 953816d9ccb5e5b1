import json

import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import case, faults_of

import ceed_pp as cp
from ceed_pp.io.files import replacing
from ceed_pp.network.columns import WIND

AWKWARD_NAMES = ["=1+1", "<script>x</script>", "$\\bad{$", "{=A1}", "_G\x1b[2J"]


@pytest.fixture(scope="module")
def dispatched():
    net = case("ieee30_wind")
    net.gen["name"], net.name = AWKWARD_NAMES, "<b>net"
    return net, cp.dispatch(net)


def test_a_saved_result_loads_whole(dispatched, tmp_path):
    net, result = dispatched
    result.save(file := tmp_path / "result.json")
    loaded = cp.load_result(file)
    content = json.loads(file.read_text())
    assert content["format_version"] == 1
    assert content["options"]["seed"] == 0
    assert "pandapower" in content["versions"]
    assert loaded.to_dict() == result.to_dict()
    assert repr(loaded) == repr(result)
    for table in ("units", "wind", "violations", "binding", "buses", "branches"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(result, table))
    loaded.apply(net := case("ieee30_wind"))
    assert cp.BatchPowerFlow(net).solve().loss_mw[0] == pytest.approx(result.loss_mw)
    file.write_text(json.dumps(content | {"format_version": 2}))
    assert "Upgrade" in faults_of(cp.load_result, file)
    file.write_text(json.dumps({key: value for key, value in content.items() if key != "units"}))
    assert "damaged" in faults_of(cp.load_result, file)


def test_names_stay_text(dispatched, tmp_path):
    _, result = dispatched
    result.save(tmp_path / "result.xlsx")
    result.save(tmp_path / "result.csv")
    cells = openpyxl.load_workbook(tmp_path / "result.xlsx")["units"]["C"][2:6]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        (name, "s") for name in AWKWARD_NAMES[:4]
    ]
    assert pd.read_csv(tmp_path / "result.csv").name[1] == "'=1+1"
    assert "<script" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert "\x1b" not in repr(result)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (file := tmp_path / "result.json").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(file) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_farm_is_drawn_as_wind_in_whichever_table_it_stands():
    net = case("ieee30_wind")
    net.gen.loc[0, list(WIND)] = net.sgen.loc[0, list(WIND)].astype(float)
    net.gen.loc[0, "rated_p_mw"] = net.gen.max_p_mw[0]
    ax = cp.plots.dispatch(cp.dispatch(net, losses="none"), Figure().subplots())
    assert ax.lines[1].get_xdata().tolist() == [1, 6, 7]


def test_plots_draw_the_results_figures_on_the_given_axes(dispatched):
    net, result = dispatched
    front = cp.pareto(net, points=3)
    comparison = cp.compare_losses(net, samples=50)

    def drawn(plot, *arguments, **options):
        ax = Figure().subplots()
        assert plot(*arguments, ax=ax, **options) is ax
        ax.figure.draw_without_rendering()
        return ax

    assert (
        drawn(cp.plots.dispatch, result).lines[0].get_ydata().tolist()
        == result.units.p_mw[:6].tolist()
    )
    assert (
        drawn(cp.plots.convergence, result).lines[0].get_ydata().tolist() == result.history.tolist()
    )
    assert drawn(cp.plots.front, front).lines[1].get_xdata() == front.compromise.cost
    assert (
        drawn(cp.plots.losses, comparison).lines[0].get_ydata().tolist()
        == comparison.samples.derived.tolist()
    )
    assert drawn(cp.plots.wind_cost, result).lines[0].get_ydata()[0] == pytest.approx(45.99309)
    lines, *buses = drawn(cp.plots.network, net, result, colour="price_per_mwh").collections
    assert lines.get_array().max() == pytest.approx(100)
    assert len(lines.get_segments()) == 41
    assert max(each.get_array().max() for each in buses) == result.buses.price_per_mwh.max()
