"""The plots draw the right numbers on the axes that they are given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from systems import PAPER

import lpvc


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_outputs_are_drawn_on_the_given_axes():
    result, axes = lpvc.validate(systems.UNBALANCED, systems.unbalanced_data(500, 0)), plt.subplots(2)[1]
    assert list(result.plot_output(axes)) == list(axes)
    assert_array_equal([line.get_ydata() for line in axes[1].lines], [result.measured[:, 1], result.simulated[:, 1]])
    with pytest.raises(lpvc.DataError, match="2 x 2 Matplotlib axes"):
        result.plot_residuals(axes)


def test_a_long_record_keeps_its_extremes_in_few_points():
    result = lpvc.validate(PAPER, systems.paper_data(200_000, 0))
    outline = result.plot_output()[0].collections[0].get_paths()[0].vertices
    assert len(outline) < 5000 and outline[:, 1].max() == result.measured.max()


def test_residual_correlations():
    result = lpvc.validate(lpvc.Model(PAPER.A, PAPER.B, PAPER.C, PAPER.D), systems.paper_data(5000, 0))
    errors = (result.measured - result.predicted).ravel()
    drawn = result.plot_residuals()[0, 0].lines[0].get_ydata()
    assert drawn[2] == pytest.approx(np.corrcoef(errors[3:], errors[:-3])[0, 1], abs=1e-3)


@pytest.mark.filterwarnings(systems.FROZEN_POLE_WARNING)
def test_singular_values_and_orders():
    fit = lpvc.identify(systems.paper_data(5000, 0))
    assert_array_equal(fit.plot_singular_values().lines[0].get_ydata(), fit.singular_values[: fit.order])
    assert fit.plot_orders().lines[-1].get_xdata() == [fit.order]


def test_frozen_poles_and_bode_curves():
    assert_allclose(np.sort(PAPER.plot_poles([1.5]).lines[1].get_xdata()), [0, 0.4, 1.2], atol=1e-12)
    cycles, decibels = PAPER.plot_bode([0.5])[0, 0].lines[0].get_data()
    assert_allclose(decibels, 20 * np.log10(np.abs(signal.dfreqresp(PAPER.frozen([0.5]), 2 * np.pi * cycles)[1])))


def test_names_stay_text():
    names = {"y_names": r"$\frac{a$", "u_names": "_hidden", "p_names": "$x^$"}
    model, data = lpvc.Model(PAPER.A, PAPER.B, PAPER.C, PAPER.D, **names), systems.paper_data(300, 0)
    axes = lpvc.validate(model, data).plot()
    for figure in (axes[0, 0].figure, model.plot_bode(data)[0, 0].figure, model.plot_poles(data).figure):
        figure.canvas.draw()
    assert [text.get_text().strip() for text in axes[0, 2].get_legend().get_texts()] == ["_hidden", r"\$x^\$"]
