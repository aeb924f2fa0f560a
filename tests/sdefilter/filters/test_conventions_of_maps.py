"""What holds for every method on a `StochasticMap`."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sdefilter as sf
from sdefilter.filters.registry import METHODS
from tests.maps import by_quadrature, errors

RANDOM = ("particle", "enkf")
SERVE = ("grid", "ekf", "iekf", "ukf", "ckf", "gauss-hermite", *RANDOM)
every_method = pytest.mark.parametrize("method", SERVE)


def bent(size=1.0, shift=0.0, variance=0.5, prior=(0.5, 0.3), noise=0.5):
    """A mildly nonlinear map with its state scaled by `size` and moved by `shift`."""
    f = sf.StochasticMap.from_equations(
        {"x": "c + 0.6*(x - c) + 0.3*s*sin((x - c)/s)"},
        "g",
        {"c": shift, "s": size, "g": size * noise},
    )
    law = sf.Gaussian(shift + size * prior[0], prior[1] * size**2)
    return sf.Model(f, sf.Sensor(variance=variance * size**2), law)


MODEL, T = bent(), np.arange(16.0)
Y = sf.simulate(MODEL, T, runs=3, rng=0).y


def run(method, y=Y[0], model=MODEL, t=T, **options):
    return sf.estimate(model, t, y, method, rng=1, **options)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {*SERVE, "wiener"}))
def test_the_others_refuse_it_by_name(method):
    with pytest.raises(ValueError, match=f"'{method}'.*StochasticMap.*These can: grid, ekf"):
        run(method)


@every_method
def test_shapes(method):
    one, many = run(method, Y[0, :, 0]), run(method, Y)
    assert (one.mean.shape, one.cov.shape, one.innovations.shape) == ((16, 1), (16, 1, 1), (16, 1))
    assert (many.std.shape, many.loglik.shape, one.method) == ((3, 16, 1), (3,), method)
    assert_allclose(many.mean[0], one.mean, atol=1e-10)
    assert_allclose(one.innovations, run("grid").innovations, atol=0.3)


@every_method
@pytest.mark.parametrize("model", [MODEL, bent(noise=0)], ids=["noise", "none"])
def test_stream_gives_the_same_numbers_across_a_pickle(method, model):
    y = sf.simulate(model, T, rng=0).y
    stream, whole = sf.Stream(model, method, rng=1), run(method, y, model)
    stream.update(T[0], y[0])
    stream.update(T[1:9], y[1:9])
    assert np.isfinite(stream.forecast(20).mean).all()
    stream = pickle.loads(pickle.dumps(stream))
    assert_allclose(stream.update(T[9:], y[9:]).mean, whole.mean[9:], atol=1e-10)
    assert stream.loglik == pytest.approx(whole.loglik, abs=1e-9)


@every_method
def test_a_gap_is_the_same_as_missing_samples(method):
    kept = T % 4 == 0
    missing = run(method, np.where(kept, Y[0, :, 0], np.nan))
    assert_array_equal(missing.sample_loglik[~kept], 0)
    tolerance = 0.15 if method in RANDOM else 1e-9
    assert_allclose(run(method, Y[0, kept], t=T[kept]).mean, missing.mean[kept], atol=tolerance)


@every_method
def test_a_repeated_time_is_a_second_measurement(method):
    twice = run(method, [1.0, 1.0], t=[3, 3], t0=0)
    once = run(method, [1.0], bent(variance=0.25), [3], t0=0)
    assert twice.mean[-1] == pytest.approx(once.mean[0], abs=0.1 if method in RANDOM else 1e-8)


@every_method
@pytest.mark.parametrize("model", [MODEL, bent(noise=0)], ids=["noise", "none"])
def test_density_and_quantiles_match_the_moments(method, model):
    y, x = sf.simulate(model, T[:6], rng=0).y, np.linspace(-5, 5, 4001)
    result = run(method, y, model, T[:6], keep_density=True)
    pdf = result.pdf(x)
    assert_allclose(np.trapezoid(pdf, x), 1, atol=1e-3)
    assert_allclose(np.trapezoid(pdf * x, x), result.mean[:, 0], atol=0.02)
    low, high = result.quantile(stats.norm.cdf([-1, 1]))
    assert_allclose((high - low) / 2, result.std, rtol=0.25)


@every_method
@pytest.mark.parametrize(("size", "shift", "epoch"), [(1e-9, 0, 0), (1e9, 0, 0), (1, 1e6, 1.7e9)])
@pytest.mark.parametrize("noise", [0.5, 0])
def test_units_do_not_matter(method, size, shift, epoch, noise):
    y = sf.simulate(bent(noise=noise), T, rng=0).y
    expected = run(method, y, bent(noise=noise))
    moved = run(method, shift + size * y, bent(size, shift, noise=noise), epoch + T)
    tolerance = 0.15 if method in RANDOM else 1e-5
    assert_allclose((moved.mean - shift) / size, expected.mean, atol=tolerance)
    assert_allclose(moved.std / size, expected.std, atol=tolerance)


@every_method
def test_units_of_each_component_do_not_matter(method):
    def henon(a, b):
        step = {"x": "a*(1 - 1.4*(x/a)^2 + y/b)", "y": "0.3*b*x/a"}
        f = sf.StochasticMap.from_equations(step, ["a/20", "b/20"], {"a": a, "b": b})
        prior = sf.Gaussian([0, 0], [0.01 * a**2, 0.01 * b**2])
        return sf.Model(f, sf.Sensor(variance=0.01 * a**2), prior)

    size, y = np.array([1e9, 1e-9]), sf.simulate(henon(1, 1), T[:5], rng=0).y
    expected, moved = run(method, y, henon(1, 1), T[:5]), run(method, 1e9 * y, henon(*size), T[:5])
    assert_allclose(moved.mean / size, expected.mean, atol=0.03 if method in RANDOM else 1e-5)


@functools.cache
def awkward(case):
    """A model, a record, and its exact posterior."""
    settings = {"prior": (0.5, 0.3), "variance": 0.5} | {
        "+30 dB": {"variance": 1e-3},
        "-60 dB": {"variance": 1e6},
        "far prior": {"prior": (8, 0.01)},
    }[case]
    y, x = sf.simulate(bent(**settings), T[:8], rng=2).y[:, 0], np.linspace(-7, 10, 1200)
    exact = by_quadrature(
        x,
        stats.norm.pdf(x, settings["prior"][0], np.sqrt(settings["prior"][1])),
        lambda x, k: 0.6 * x + 0.3 * np.sin(x),
        lambda x: 0.5 + 0 * x,
        lambda y, x: stats.norm.pdf(y, x, np.sqrt(settings["variance"])),
        T[:8],
        y,
    )
    return bent(**settings), y, exact


@every_method
@pytest.mark.parametrize("case", ["+30 dB", "-60 dB", "far prior"])
def test_awkward_records_are_tracked(method, case):
    model, y, exact = awkward(case)
    limit = {"grid": 1e-8, "particle": 0.15, "enkf": 0.4, "ekf": 0.25, "iekf": 0.25}.get(
        method, 0.1
    )
    assert errors(run(method, y, model, T[:8]), exact).max() < limit


@every_method
def test_nan_from_the_step_keeps_what_came_before(method):
    f = sf.StochasticMap(lambda x, k: x * np.sqrt(1 - k / 9.5), 0.5)
    with pytest.warns(sf.FilterWarning, match="t = 10"):
        result = run(method, model=sf.Model(f, MODEL.sensor, MODEL.prior))
    assert result.failed_at == 10
    assert np.isfinite(result.mean[:10]).all()
    assert np.isnan(result.mean[10:]).all()
