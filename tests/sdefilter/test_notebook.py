"""Results as tables in a notebook."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import discrete
import sdefilter as sf
from sdefilter.files.series import Series

NAME = "<b>a & b</b>"
MODEL = sf.Model(sf.SDE(lambda x, t: -x, 1.0), sf.Sensor(snr_db=0))


def shown(result):
    """The paragraphs, and the table's cells by the name of their row."""
    root = ElementTree.fromstring(result._repr_html_())
    assert root.find(".//b") is None
    rows = {row[0].text: [cell.text for cell in row[1:]] for row in root.iter("tr")}
    return [paragraph.text for paragraph in root.iter("p")], rows


def test_a_series_counts_what_is_missing():
    y = np.array([[1, np.nan], [np.nan, np.nan], [2, np.nan], [6, np.nan]])
    _, rows = shown(Series(np.arange(4.0), y, [NAME, "empty"]))
    assert rows[NAME] == ["1", "2", "6", "1"] and rows["empty"] == ["nan", "nan", "nan", "4"]


@pytest.mark.parametrize("runs", [None, 3])
def test_a_simulation_and_its_estimate(runs):
    run = sf.simulate(MODEL, np.arange(20) * 0.1, runs=runs, rng=0)
    result = sf.estimate(MODEL, run.t, run.y)
    assert shown(run)[1]["y[0]"][0] == f"{run.y.min():.4g}"
    assert list(shown(sf.simulate(MODEL.sde, run.t, rng=0))[1]) == [None, "x[0]"]
    assert shown(result)[1]["std[x]"][2] == "0.5"  # that of the first sample, √(½ · ½)


def test_a_fit():
    fit = sf.Fit(
        {NAME: 2.5}, {NAME: 0.5}, np.eye(1), -3.0, MODEL, True, NAME, "ekf", 9, {NAME: 0.1}
    )
    (title,), rows = shown(fit)
    assert title.endswith(NAME) and rows[NAME] == ["2.5", "0.5", "0.1"]


def test_a_comparison():
    table = pd.DataFrame({"kl": [0.123456], "loglik": [-12934.56], "failed": [2]}, index=[NAME])
    (_, note), rows = shown(sf.Comparison(table, None, "grid", "x", 0.01, 0.02))
    assert rows == {"method": ["kl", "loglik", "failed"], NAME: ["0.1235", "-12934.56", "2"]}
    assert "0.01 in the mean" in note


def test_the_results_of_discrete():
    f, y = discrete.logistic(3.7), [0.6032, 0.9663]
    bounds = discrete.minimax(f, y, initial=(0, 0.5), noise=(-0.15, 0.15))
    assert shown(bounds)[1]["width"][::2] == ["0.1087", "0.3"]
    moments = discrete.UnscentedEstimate(np.array([1, np.nan]), np.array([2, np.nan]), np.array(1))
    assert shown(moments)[0][0].endswith("1 failed") and shown(moments)[1]["variance"][0] == "2"
    kalman = discrete.KalmanEstimate(np.zeros((1, 2)), np.diag([4.0, 9.0])[None])
    assert shown(kalman)[1]["std[1]"][0] == "3"
    sets = discrete.SetEstimate((discrete.Polytope.box([0, 1], [2, 3]),), np.array([False]))
    assert shown(sets)[1]["upper[1]"][0] == "3"
