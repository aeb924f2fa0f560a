"""What holds for every method."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sdefilter as sf
from sdefilter.filters.registry import METHODS

pytestmark = pytest.mark.parametrize("method", list(METHODS))
RANDOM = ("particle", "enkf")
# The paper's rule for κ₁₁, which is the default, has units of its own.
UNIT_FREE = {"gekf": sf.GEKF(lag=3), "conditional": sf.Conditional(lag=3)}


def well(size=1.0, pace=1.0, shift=0.0, variance=0.5, prior=(0.5, 0.3), eps=1.0):
    """A double well with its state scaled by `size` and moved by `shift`, and time by `pace`."""
    sde = sf.SDE.from_equations(
        {"x": "k*((x - c)/s - ((x - c)/s)**3)"},
        "g",
        {"k": size / pace, "c": shift, "s": size, "g": size * np.sqrt(eps / pace)},
    )
    law = sf.Gaussian(shift + size * prior[0], prior[1] * size**2)
    return sf.Model(sde, sf.Sensor(variance=variance * size**2), law)


MODEL, T = well(), np.arange(24) * 0.0625
Y = sf.simulate(MODEL, T, runs=5, rng=0).y


def run(method, y=Y[0], model=MODEL, t=T, **options):
    return sf.estimate(model, t, y, method, rng=1, **options)


def test_shapes(method):
    one, many = run(method, Y[0, :, 0]), run(method, Y)
    assert (one.mean.shape, one.cov.shape, one.innovations.shape) == ((24, 1), (24, 1, 1), (24, 1))
    assert (many.std.shape, many.loglik.shape, many.failed_at.shape) == ((5, 24, 1), (5,), (5,))
    assert (one.method, one.failed_at) == (method, -1)
    assert_allclose(many.mean[0], one.mean, atol=1e-10)


def test_stream_gives_the_same_numbers_across_a_pickle(method):
    stream, whole = sf.Stream(MODEL, method, rng=1), run(method)
    stream.update(T[0], Y[0, 0, 0])
    stream.update(T[1:9], Y[0, 1:9])
    assert np.isfinite(stream.forecast(2.0).mean).all()
    stream = pickle.loads(pickle.dumps(stream))
    assert_allclose(stream.update(T[9:], Y[0, 9:]).mean, whole.mean[9:], atol=1e-10)
    assert stream.loglik == pytest.approx(whole.loglik, abs=1e-9)


def test_missing_samples_in_any_container(method):
    y = np.where(np.arange(24) % 3, Y[0, :, 0], np.nan)
    result = run(method, y)
    assert_array_equal(result.sample_loglik[::3], 0)
    masked = np.ma.array(np.nan_to_num(y), mask=np.isnan(y))
    for other in (masked, pd.Series(y, dtype="Float64"), y.tolist()):
        assert_array_equal(run(method, other).mean, result.mean)
    assert run(method, np.full(24, np.nan)).loglik == 0


def test_a_repeated_time_is_a_second_measurement(method):
    twice = run(method, [1.0, 1.0], t=[0, 0])
    once = run(method, [1.0], well(variance=0.25), [0])
    tolerance = 0.1 if method in RANDOM else 1e-4
    assert twice.mean[-1] == pytest.approx(once.mean[0], abs=tolerance)
    assert once.mean.item() == pytest.approx(0.5 + 0.5 * 0.3 / 0.55, abs=tolerance)


def test_density_and_quantiles_match_the_moments(method):
    result, x = run(method, keep_density=True), np.linspace(-5, 5, 801)
    pdf = result.pdf(x)
    assert_allclose(np.trapezoid(pdf, x), 1, atol=1e-3)
    assert_allclose(np.trapezoid(pdf * x, x), result.mean[:, 0], atol=0.02)
    low, high = result.quantile([0.1, 0.9])
    assert ((low < result.mean) & (result.mean < high)).all()


@pytest.mark.parametrize(
    ("size", "pace", "shift", "epoch"),
    [(1e-9, 1e9, 0, 0), (1e9, 1e-9, 0, 0), (1, 1, 1e6, 0), (1, 1, 0, 1.7e9)],
)
def test_units_do_not_matter(method, size, pace, shift, epoch):
    chosen = UNIT_FREE.get(method, method)
    expected = run(chosen)
    moved = run(chosen, shift + size * Y[0], well(size, pace, shift), epoch + pace * T)
    tolerance = 0.15 if method in RANDOM else 1e-3
    assert_allclose((moved.mean - shift) / size, expected.mean, atol=tolerance)
    assert_allclose(moved.std / size, expected.std, atol=tolerance)


def oscillator(size, pace, shift):
    """Van der Pol's, with each component in a unit of its own."""
    u, v = "(x - c)/a", "(y - c)/b"
    drift = {"x": f"a/p*{v}", "y": f"b/p*((1 - ({u})**2)*{v}/2 - {u})"}
    sde = sf.SDE.from_equations(
        drift, {"y": "b/2/sqrt(p)"}, {"a": size[0], "b": size[1], "p": pace, "c": shift}
    )
    prior = sf.Gaussian(shift + size * [1, 0], 0.2 * size**2)
    return sf.Model(sde, sf.Sensor(variance=0.5 * size[0] ** 2), prior)


@pytest.mark.parametrize(
    ("size", "pace", "shift", "epoch"), [((1e9, 1e-9), 1e-9, 0, 0), ((1, 1), 1, 1e6, 1.7e9)]
)
def test_units_of_each_component_do_not_matter(method, size, pace, shift, epoch):
    if method in ("cumulant", "asymptotic"):
        pytest.skip("it is for one dimension")
    size, t = np.array(size), np.arange(12) * 0.05
    chosen = UNIT_FREE.get(method, method)
    expected = run(chosen, Y[0, :12], oscillator(np.ones(2), 1, 0), t)
    moved = run(
        chosen, shift + size[0] * Y[0, :12], oscillator(size, pace, shift), epoch + pace * t
    )
    tolerance = 0.15 if method in RANDOM else 1e-3
    assert_allclose((moved.mean - shift) / size, expected.mean, atol=tolerance)
    assert_allclose(moved.std / size, expected.std, atol=tolerance)


AWKWARD = {
    "+60 dB": (well(variance=1e-6), T),
    "-60 dB": (well(variance=1e6), T),
    "long gap": (MODEL, T + 62.5 * (T > 0.7)),
    "point prior": (well(prior=(0.5, 0)), T),
    "no process noise": (well(eps=0), T),
}


@pytest.mark.parametrize("case", [*AWKWARD, "outlier", "far prior"])
def test_awkward_records_are_tracked_or_warned_of(method, case):
    model, t = AWKWARD.get(case, (MODEL, T))
    truth = sf.simulate(model, t, rng=2)
    if case == "outlier":
        truth.y[5] += 50 * np.sqrt(0.5)
    if case == "far prior":
        model = well(prior=(8, 0.01))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sf.FilterWarning)
        result = run(method, truth.y, model, t)
    if not any(w.category is sf.FilterWarning for w in caught):
        assert result.failed_at == -1
        assert (result.cov >= 0).all()
        assert np.isfinite(result.loglik)
        assert abs(result.mean[-1] - truth.x[-1]) < 3


def test_nan_from_the_drift_keeps_what_came_before(method):
    if method in ("stationary-ekf", "conditional"):
        pytest.skip("it is calibrated on the whole model, which here has no settled behaviour")
    sde = sf.SDE(lambda x, t: -x * np.sqrt(0.9 - t), 1.0)
    with pytest.warns(sf.FilterWarning, match="t = 0.9375"):
        result = run(method, model=sf.Model(sde, MODEL.sensor, MODEL.prior))
    assert result.failed_at == 15
    assert np.isfinite(result.mean[:15]).all()
    assert np.isnan(result.mean[15:]).all()
