import numpy as np
from matplotlib.figure import Figure

import discrete


def drawn(f, y, initial):
    ax = Figure(layout="constrained").subplots()
    discrete.minimax(f, y, initial=initial, noise=(-0.1, 0.1)).plot(ax, y=y)
    return ax, ax.collections[0].get_paths()[0]


def test_an_unbounded_interval_fills_the_figure():
    ax, band = drawn(discrete.Map("0.5 * x"), [np.nan, np.nan, 1, 0.5], (-np.inf, np.inf))
    assert band.contains_points([(1.5, height) for height in ax.get_ylim()]).all()


def test_one_sample_has_a_band_and_the_legend_is_clear_of_it():
    ax, band = drawn(discrete.logistic(3.7), [0.6], (0, 0.5))
    assert band.contains_point((1, 0.65))
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 < legend.x0 and legend.x1 <= ax.figure.bbox.x1
