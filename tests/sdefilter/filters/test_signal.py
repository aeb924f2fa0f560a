"""The posterior of h(x, t), for every kind of filter."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import attractors
import sdefilter as sf
from sdefilter.filters.registry import METHODS

T = np.arange(12) * 0.05
SQUARED = sf.Model(attractors.double_well(), sf.Sensor("x^2", variance=0.1), sf.Gaussian(0.1, 0.8))
Y = sf.simulate(SQUARED, T, runs=2, rng=0).y
PLANE = sf.SDE.from_equations({"x": "v", "v": "x - x^3 - v"}, {"x": 0.5, "v": 0.5})


def assert_is_the_second_moment(result, rtol=1e-7):
    """For h = x², whatever the posterior's shape."""
    expected = result.mean[..., 0] ** 2 + result.cov[..., 0, 0]
    assert_allclose(result.signal[..., 0], expected, rtol=rtol)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("cumulant", "wiener")])
@pytest.mark.filterwarnings("ignore:.*contradicts")  # a Gaussian cannot hold two peaks
def test_it_is_a_moment_of_the_methods_own_posterior(method):
    result = sf.estimate(SQUARED, T, Y, method, rng=0)
    assert result.signal.shape == result.signal_std.shape == Y.shape
    assert result.densities is None
    assert_is_the_second_moment(result)


@pytest.mark.parametrize("method", ["grid", "particle", "ukf"])
@pytest.mark.parametrize("lag", [None, 3])
def test_smoothers(method, lag):
    assert_is_the_second_moment(sf.smooth(SQUARED, T, Y[0], method, lag=lag, rng=0))


@pytest.mark.parametrize(
    ("method", "tolerance"), [("grid", 1e-5), ("projection", 1e-3), ("particle", 0.02)]
)
def test_two_peaks_against_quadrature(method, tolerance):
    x = np.linspace(-6, 6, 20_001)
    w = stats.norm.pdf(x, 0.1, 0.8**0.5) * stats.norm.pdf(1.5, x**2, 0.1**0.5)
    mean = np.average(x**2, weights=w)
    std = np.sqrt(np.average((x**2 - mean) ** 2, weights=w))
    result = sf.estimate(SQUARED, [0.0], [1.5], method, rng=0)
    assert result.std.item() > 1 > 3 * std  # so a Gaussian's would be far wider
    assert_allclose([result.signal.item(), result.signal_std.item()], [mean, std], atol=tolerance)


def test_stream_forecast_and_kept_densities_agree():
    y = np.r_[Y[0, :9, 0], [np.nan] * 3]
    whole, stream = sf.estimate(SQUARED, T, y, keep_density=True), sf.Stream(SQUARED)
    parts = [stream.update(T[0], y[0]), stream.update(T[1:9], y[1:9]), stream.forecast(T[9:])]
    assert_allclose(np.vstack([part.signal for part in parts]), whole.signal, atol=1e-9)
    assert_allclose(np.vstack([part.signal_std for part in parts]), whole.signal_std, atol=1e-9)


@pytest.mark.parametrize("scheme", ["fixed", "gaussian-sum"])
def test_grid_in_two_dimensions(scheme):
    model = sf.Model(PLANE, sf.Sensor("x^2", variance=1.0), sf.Gaussian([0.2, 0], 0.5))
    assert_is_the_second_moment(sf.estimate(model, T[:3], Y[0, :3], sf.Grid(scheme=scheme)))


@pytest.mark.parametrize("run", [sf.estimate, sf.smooth])
def test_chain(run):
    model = sf.Model(PLANE, sf.Sensor("x^2", variance=5.0))
    result = run(model, T, Y[0], sf.Grid(scheme="chain", tolerance=0.2))
    assert_is_the_second_moment(result, rtol=1e-4)


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("run", [sf.estimate, sf.smooth])
def test_maps(run, noise):
    step = sf.StochasticMap(lambda x, k: np.cos(2 * x), noise=noise)
    model = sf.Model(step, sf.Sensor("x^2", variance=0.3), sf.Gaussian(0.1, 0.3))
    k = np.arange(5)
    assert_is_the_second_moment(run(model, k, sf.simulate(model, k, rng=0).y, "grid"))


def test_a_state_that_is_held_in_another_coordinate():
    sde = sf.SDE.from_equations({"x": "1 - x"}, "0.6*sqrt(x)")
    model = sf.Model(sde, sf.Sensor("x^2", variance=1.0))
    assert_is_the_second_moment(sf.estimate(model, T, Y[0], "grid"))


def test_affine_outputs_with_time_and_an_input():
    gain = sf.Input(T, 1 + T)
    sensor = sf.Sensor(["x", "gain*x - 2*v + sin(t)"], variance=1.0, params={"gain": gain})
    model = sf.Model(PLANE, sensor, sf.Gaussian([1, 0], 0.5))
    result = sf.estimate(model, T, sf.simulate(model, T, rng=0).y, "ekf")
    H = np.stack([1 + T, np.full(len(T), -2)], axis=1)
    assert_array_equal(result.signal[:, 0], result.mean[:, 0])
    assert_allclose(result.signal[:, 1], (H * result.mean).sum(axis=1) + np.sin(T))
    assert_allclose(result.signal_std[:, 1] ** 2, np.einsum("ka,kab,kb->k", H, result.cov, H))


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_a_gaussian_through_a_law(dim):
    """A Poisson sensor's mean exp(Σ x) is log-normal."""
    sde = sf.SDE(lambda x, t: -x, np.ones(dim), dim=dim)
    sensor = sf.Sensor(law=lambda x, t: stats.poisson(np.exp(sum(x))))
    prior = sf.Gaussian(np.full(dim, 0.1), (np.eye(dim) + 1) / (2 * dim**2))
    result = sf.estimate(sf.Model(sde, sensor, prior), [0.0], np.full((1, 1), np.nan), "ekf")
    law = stats.lognorm(np.sqrt(prior.cov.sum()), scale=np.exp(prior.mean.sum()))
    assert_allclose([result.signal.item(), result.signal_std.item()], [law.mean(), law.std()], 1e-4)


@pytest.mark.parametrize("method", ["grid", "particle"])
def test_an_angle_across_the_seam(method):
    phase = sf.SDE(lambda x, t: 0 * x, 0.2, domain=sf.Circle())
    model = sf.Model(phase, sf.Sensor(variance=0.01), sf.Gaussian(3.1, 0.01))
    result = sf.estimate(model, [0.0], [-3.0], method, rng=0)
    halfway = (3.1 - 2 * np.pi - 3.0) / 2
    assert_allclose(result.signal.item(), halfway, atol=5e-3)
    assert_allclose(result.signal_std.item(), 0.005**0.5, atol=5e-3)


def test_a_bearing_across_the_seam():
    sensor = sf.Sensor("atan2(v, x)", variance=0.01)
    model = sf.Model(PLANE, sensor, sf.Gaussian([-100, 1], 25.0))
    result = sf.estimate(model, [0.0], [np.nan], "ekf")
    assert_allclose([result.signal.item(), result.signal_std.item()], [np.pi - 0.01, 0.05], 3e-3)


@pytest.mark.parametrize("method", ["grid", "particle", "ukf"])
def test_a_small_spread_about_a_large_value(method):
    sensor = sf.Sensor("1e8 + sin(x)", variance=1.0)
    model = sf.Model(SQUARED.sde, sensor, sf.Gaussian(0, 1e-6))
    result = sf.estimate(model, [0.0], [np.nan], method, rng=0)
    assert_allclose(result.signal_std, result.std, rtol=1e-3)


class Even(sf.Posterior):
    def pdf(self, x, component):
        return stats.uniform.pdf(x, -1, 2)

    def span(self, component):
        return -1.0, 1.0


@dataclasses.dataclass(frozen=True)
class Ignorant(sf.Filter):
    """Says that the state is even on (−1, 1), or only gives the moments of that."""

    has_densities: bool

    def start(self, problem, t0, rngs):
        return None

    def advance(self, problem, state, block, out):
        out.mean[:], out.cov[:] = 0.0, 1 / 3
        if out.keep_density and self.has_densities:
            out.densities = [[Even()] * len(block.t) for _ in block.y]


@pytest.mark.parametrize(("has_densities", "variance"), [(True, 1 / 5 - 1 / 9), (False, 2 / 9)])
def test_a_filter_that_knows_nothing_of_it(has_densities, variance):
    result = sf.estimate(SQUARED, T, Y, Ignorant(has_densities))
    assert result.densities is None
    assert_allclose(result.signal, 1 / 3, rtol=1e-5)
    assert_allclose(result.signal_std**2, variance, rtol=1e-5)


def test_a_failed_run_has_none():
    model = sf.Model(SQUARED.sde, sf.Sensor("x^2", noise=stats.uniform(-1, 2)), SQUARED.prior)
    with pytest.warns(sf.FilterWarning, match="failed"):
        result = sf.estimate(model, T[:3], [1.0, -5.0, 1.0], "particle", rng=0)
    assert_array_equal(np.isnan(result.signal[:, 0]), [False, True, True])


def test_pickles_copies_and_results_made_by_hand():
    result = sf.estimate(SQUARED, T, Y[0], "ukf")
    stored = pickle.dumps(result)
    assert b"sympy" not in stored
    assert_array_equal(pickle.loads(stored).signal_std, result.signal_std)
    assert_array_equal(dataclasses.replace(result, method="mine").signal, result.signal)
    assert_array_equal(result.to_xarray().signal, result.signal)
    cut = ("t", "mean", "cov", "sample_loglik", "innovations", "misfit")
    shorter = dataclasses.replace(result, **{name: getattr(result, name)[:5] for name in cut})
    assert "signal" not in shorter.to_xarray()
    own = sf.Estimate(T, result.mean, result.cov, T, result.innovations, -1, "mine", ("x",))
    assert own.signal.shape == (12, 1) and np.isnan(own.signal).all()
