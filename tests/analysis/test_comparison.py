import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import assert_close, lorenz, scalar_cubic

from pqr_control import PolynomialSystem, basin, closed_loop_response, compare_degrees, level_set, pqr


def test_one_start():
    table = compare_degrees(lorenz(3), 50, [10, 10, 10], degrees=[2, 3])
    assert_close(table.values, [7062.14646, 6957.18752], 1e-8)
    assert_close(table.savings, 1 - np.array([6913.3161, 6908.6339]) / 7001.9755, 1e-5)
    assert_close(table.peak_inputs, [abs(lorenz(d)([10, 10, 10])[0]) for d in (2, 3)])
    assert "1.266%" in str(table) and "<td>converged</td>" in table._repr_html_()
    assert not table.costs.flags.writeable


def test_many_starts():
    table = compare_degrees(scalar_cubic(3), 20, [[0.1, 0.3, 0.5, 0.7, 2]])
    assert table.costs.shape == (3, 5)
    assert_close(table.costs[0, :4], -np.log(1 - np.array([0.1, 0.3, 0.5, 0.7]) ** 2), 1e-6)
    assert np.isnan(table.savings[:, -1]).all() and (table.savings[2, :4] > 0).all()
    assert "4 converged, 1 diverged" in str(table)
    assert table.plot().axes[0, 0].get_ylabel() == "Cost / LQR's cost"


def test_a_diverging_run_does_not_flatten_the_others():
    plot = compare_degrees(scalar_cubic(3), 5, 2, degrees=[1, 3]).plot()
    assert isinstance(plot, ct.ControlPlot)
    assert [axis.get_ylabel() for axis in plot.axes[:, 0]] == ["x[0]", "u[0]"]
    assert 2 < plot.axes[0, 0].get_ylim()[1] < 3 < plot.lines[0, 0][0].get_ydata().max()
    assert [text.get_text() for text in plot.legend.get_texts()] == ["degree 1, diverged", "degree 3"]


def test_plots_take_axes_and_show_names_as_text():
    plant = PolynomialSystem(-np.eye(3), [1, 1, 1], {2: np.ones((3, 9))}, states=["a", r"$\bad$", "c"])
    ctrl, (figure, axes) = pqr(plant, 1, 1), plt.subplots(5)
    for result, axis in zip((basin(ctrl, 5, radius=1, samples=20), level_set(ctrl, 1, samples=20)), axes):
        assert result.plot(states=["c", 1], ax=axis).figure is figure
        assert axis.get_xlabel() == "c" and axis.has_data()
    compare_degrees(ctrl, 5, [0.1, 0, 0]).plot(states=[0, 1], ax=axes[2:])
    figure.canvas.draw()
    with pytest.raises(ct.ControlDimension, match="needs 4"):
        compare_degrees(ctrl, 5, [0.1, 0, 0]).plot(ax=axes[0])


def test_a_response_is_drawn_over_another_response_but_not_over_a_comparison():
    ctrl = scalar_cubic(3)
    compared, response = compare_degrees(ctrl, 5, [0.1]).plot(), closed_loop_response(ctrl, 5, [0.1])
    drawn = response.plot()
    assert drawn.axes.size == compared.axes.size and drawn.figure is not compared.figure
    assert response.plot().figure is drawn.figure


def test_plots_of_one_state():
    for result in basin(scalar_cubic(9), 9, radius=2, grid=20), level_set(scalar_cubic(9), 2):
        plot = result.plot()
        plot.figure.canvas.draw()
        assert plot.axes[0, 0].get_xlabel() == "x[0]" and len(plot.lines[0, 0]) >= 2
