"""What holds for every method."""

import functools
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sdefilter as sf
from sdefilter.filters.registry import METHODS
from tests.oracles import by_quadrature, double_well_posterior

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


@functools.cache
def awkward(case):
    """A model, a record, and the exact posterior's means and standard deviations."""
    settings = {"prior": (0.5, 0.3), "variance": 0.5, "eps": 1.0} | {
        "+60 dB": {"variance": 1e-6},
        "-60 dB": {"variance": 1e6},
        "point prior": {"prior": (0.5, 0)},
        "no noise": {"eps": 0},
    }.get(case, {})
    t = T + 62.5 * (T > 0.7) if case == "long gap" else T
    y = sf.simulate(well(**settings), t, rng=2).y[:, 0]
    if case == "outlier":
        y[5] += 50 * np.sqrt(0.5)
    if case == "far prior":
        settings["prior"] = (8, 0.01)
    if case == "+60 dB":  # the prediction is 250 times as wide as the noise, so it adds under 0.02
        return well(**settings), t, y, y, np.full(len(t), 1e-3)
    return well(**settings), t, y, *double_well_posterior(t, y, **settings)


def distance(result, mean, std):
    """The worst error of mean and standard deviation together, in exact standard deviations."""
    errors = np.hypot(result.mean[:, 0] - mean, result.std[:, 0] - std)
    return np.max(errors / np.maximum(std, 1e-3))  # a point prior has none


CASES = ("+60 dB", "-60 dB", "long gap", "point prior", "no noise", "outlier", "far prior")
# A number: the method tracks, without a warning, to within that `distance`. WARNS: it goes on, with
# a caution. FAILS: it stops and says so. Every method warns of the far prior as well.
# With no noise the exact posterior becomes so narrow that 4 of its deviations are a fraction of the
# sensor's, and 24 samples cannot show them.
WARNS, FAILS, REFUSES = "warns", "fails", "refuses"
FAILURES = {"outlier": "drop the outlier"}
EXPECTED = {
    "grid": (0.03, 1e-4, 1e-3, 1e-3, 1e-3, FAILS, 1e-3),
    "projection": (0.03, 0.003, 0.03, 0.03, 0.03, WARNS, 0.01),
    "cumulant": (0.03, 0.15, 0.4, 0.03, 0.07, WARNS, 0.01),
    "asymptotic": (0.03, 1, 1, 0.6, 0.8, WARNS, 0.4),
    "ekf": (0.03, 1, 1, 0.6, 0.8, WARNS, 0.4),
    "iekf": (0.03, 1, 1, 0.6, 0.8, WARNS, 0.4),
    "stationary-ekf": (0.03, FAILS, 1.5, 1.5, 4, WARNS, 2),
    "ukf": (0.03, 0.25, 0.5, 0.3, 0.5, WARNS, 0.25),
    "ckf": (0.03, 0.5, 0.5, 0.4, 0.6, WARNS, 0.25),
    "gauss-hermite": (0.03, 0.25, 0.5, 0.3, 0.5, WARNS, 0.25),
    "functional": (0.03, 0.3, 0.5, 0.4, 0.5, WARNS, 0.25),
    "gekf": (0.03, 3, FAILS, 0.5, 0.7, WARNS, 0.25),
    "conditional": (0.03, 1.2, FAILS, 0.5, 3.5, WARNS, 0.25),
    "multimoment": (0.03, 1e-4, 1e-3, 1e-3, 1e-3, FAILS, 1e-3),
    "particle": (0.3, 0.06, 0.06, 0.06, 0.06, WARNS, 0.3),
    "enkf": (0.3, 0.6, 1, 1, 0.6, WARNS, 0.6),
    "wiener": (0.03, 1, 1, 1.5, REFUSES, WARNS, WARNS),
}


@pytest.mark.parametrize("case", CASES)
def test_awkward_records_are_tracked_or_warned_of(method, case):
    model, t, y, mean, std = awkward(case)
    if (method, case) == ("multimoment", "+60 dB"):  # each step back is slow on so fine a mesh
        t, y, mean, std = t[:3], y[:3], mean[:3], std[:3]
    expected = EXPECTED[method][CASES.index(case)]
    if expected == REFUSES:
        with pytest.raises(ValueError, match="cannot serve"):
            run(method, y, model, t)
        return
    if expected in (WARNS, FAILS):
        with pytest.warns(
            sf.FilterWarning,
            match="failed.*" + FAILURES.get(case, "") if expected == FAILS else "from t =",
        ):
            result = run(method, y, model, t)
        assert (result.failed_at > 0) == (expected == FAILS)
        assert np.isfinite(result.mean[: result.failed_at]).all()
        return
    with (
        pytest.warns(sf.FilterWarning, match="wrong prior")
        if case == "far prior"
        else nullcontext()
    ):
        result = run(method, y, model, t)
    assert result.failed_at == -1
    assert np.isfinite(result.loglik)
    assert distance(result, mean, std) < expected


def test_nan_from_the_drift_keeps_what_came_before(method):
    if method in ("stationary-ekf", "conditional", "wiener"):
        pytest.skip("it is calibrated on the whole model, which here has no settled behaviour")
    sde = sf.SDE(lambda x, t: -x * np.sqrt(0.9 - t), 1.0)
    with pytest.warns(sf.FilterWarning, match="t = 0.9375"):
        result = run(method, model=sf.Model(sde, MODEL.sensor, MODEL.prior))
    assert result.failed_at == 15
    assert np.isfinite(result.mean[:15]).all()
    assert np.isnan(result.mean[15:]).all()


# Every place that takes an input. Corners fall between the samples and on them, far from t = 0.
LATE = 1000 + T[:12]
SIGNALS = {
    "u": sf.Input(1000 + np.arange(34) / 48, 3 * np.sin(np.arange(34))),
    "g": sf.Input(LATE, 1 + np.arange(12) / 10, "linear"),
    "offset": sf.Input(LATE, np.cos(np.arange(12))),
    "noise_variance": sf.Input(LATE, 0.2 + np.arange(12) % 3 / 4),
}
DRIVEN = sf.Model(
    sf.SDE.from_equations({"x": "u - x"}, "g", {"u": 0, "g": 1}),
    sf.Sensor("x + offset", variance=1, params={"offset": 0}),
    MODEL.prior,
).with_params(**SIGNALS)


def test_inputs_are_read_wherever_they_stand(method):
    if method == "stationary-ekf":
        with pytest.raises(ValueError, match="time-varying"):
            run(method, Y[0, :12], DRIVEN, LATE)
        return
    edges = np.linspace(LATE[0], LATE[-1], 11 * 300 + 1)
    middles, decay = (edges[1:] + edges[:-1]) / 2, np.exp(edges[0] - edges[1])
    drive, noise = (SIGNALS[name].at(middles).reshape(11, 300) for name in "ug")
    m, P, exact, weights = 0.5, 0.3, [], decay ** np.arange(300)[::-1]
    for k, y in enumerate(Y[0, :12, 0]):
        if k:
            m = decay**300 * m + (1 - decay) * weights @ drive[k - 1]
            P = decay**600 * P + (1 - decay**2) / 2 * weights**2 @ noise[k - 1] ** 2
        gain = P / (P + SIGNALS["noise_variance"].values[k])
        m, P = m + gain * (y - SIGNALS["offset"].values[k] - m), (1 - gain) * P
        exact.append((m, np.sqrt(P)))
    # These two are not the Kalman filter on a linear model, and are held to the same as a formula.
    if method in ("gekf", "conditional"):
        chosen = sf.GEKF() if method == "gekf" else sf.Conditional(weights=(1, 1))
        ramp = DRIVEN.with_params(u=sf.Input([1000, 1001], [0, 5], "linear"))
        sde = sf.SDE.from_equations({"x": "5*(t - 1000) - x"}, "g", {"g": SIGNALS["g"]})
        formula = sf.Model(sde, ramp.sensor, ramp.prior)
        found, expected = (run(chosen, Y[0, :12], own, LATE).mean for own in (ramp, formula))
        assert_allclose(found, expected, atol=1e-7)
        return
    chosen = sf.EnKF(n=5000) if method == "enkf" else method
    found = distance(run(chosen, Y[0, :12], DRIVEN, LATE), *np.transpose(exact))
    assert found < (0.15 if method in RANDOM else 1e-3)


def test_a_stream_that_is_given_its_inputs_as_they_come_has_the_same_numbers(method):
    if method == "stationary-ekf":
        pytest.skip("it refuses a model that varies in time")
    whole, u = run(method, Y[0, :12], DRIVEN, LATE), SIGNALS["u"]
    first = {name: sf.Input(LATE[0], own.values[0], own.hold) for name, own in SIGNALS.items()}
    stream, means = sf.Stream(DRIVEN.with_params(**first), method, rng=1), []
    for part in np.split(np.arange(12), [1, 2, 3, 7]):
        inputs = {name: own.values[part] for name, own in SIGNALS.items()}
        finer = slice(max(3 * part[0] - 2, 0), 3 * part[-1] + 1)
        inputs["u"] = sf.Input(u.times[finer], u.values[finer])
        means.append(stream.update(LATE[part], Y[0, part], inputs=inputs).mean)
        stream = pickle.loads(pickle.dumps(stream))
    assert_allclose(np.vstack(means), whole.mean, atol=1e-10)
    assert stream.loglik == pytest.approx(whole.loglik, abs=1e-9)


OU, WIDE = sf.SDE(lambda x, t: -x, 1.0), sf.Gaussian(0, 0.5)
NEEDS_ADDITIVE_NOISE = ("cumulant", "asymptotic")
TAKES_THE_DENSITY = ("grid", "multimoment", "projection", "particle")


def test_a_law_is_tracked_in_any_batch_or_stream(method):
    sensor = sf.Sensor(law=lambda x, t, rate: stats.poisson(rate + 5 * x[0]), params={"rate": 60.0})
    model = sf.Model(OU, sensor, WIDE)
    y = sf.simulate(model, T, runs=2, rng=0).y
    y[:, 5] = np.nan
    if method in NEEDS_ADDITIVE_NOISE:
        with pytest.raises(ValueError, match=f"'{method}' cannot serve .* has a law"):
            run(method, y, model)
        return
    # Without their corrections, these two are the EKF.
    plain = {
        "gekf": sf.GEKF(correlation=0),
        "conditional": sf.Conditional(correlation=0, weights=(1, 1)),
    }
    chosen = sf.EnKF(n=2000) if method == "enkf" else plain.get(method, method)
    whole, many = run(chosen, y[0], model), run(chosen, y, model)
    exact = by_quadrature(T, y[0, :, 0], lambda y, x, t: stats.poisson.pmf(y, 60 + 5 * x))
    limit = {"stationary-ekf": 0.6, "grid": 1e-5}.get(method, 0.15)
    assert distance(whole, exact.mean, exact.std) < limit
    assert whole.sample_loglik[5] == 0
    assert_allclose(many.mean[0], whole.mean, atol=1e-10)
    stream = sf.Stream(model, chosen, rng=1)
    stream.update(T[:9], y[0, :9])
    stream = pickle.loads(pickle.dumps(stream))
    with pytest.raises(ValueError, match=r"y = 2\.5 at sample 0"):
        stream.update(T[9], 2.5)
    assert_allclose(stream.update(T[9:], y[0, 9:]).mean, whole.mean[9:], atol=1e-10)


def test_a_law_with_no_variance_is_served_or_refused(method):
    model = sf.Model(OU, sf.Sensor(law="t(1, x, 0.5)"), WIDE)
    if method not in TAKES_THE_DENSITY:
        with pytest.raises(ValueError, match=f"'{method}' cannot serve .*(variance|has a law)"):
            run(method, model=model)
        return
    exact = by_quadrature(T, Y[0, :, 0], lambda y, x, t: stats.cauchy.pdf(y, x, 0.5))
    assert distance(run(method, model=model), exact.mean, exact.std) < 0.15


def test_an_angle_may_come_in_any_turn(method):
    """The noise and the prediction are a small part of a turn, so wrapping changes nothing."""
    turned = sf.Model(MODEL.sde, sf.Sensor(variance=0.5, angles={0: 360}), MODEL.prior)
    y = Y[0] + 360 * np.random.default_rng(0).integers(-2, 3, Y[0].shape)
    y[5] = np.nan
    if method == "wiener":
        with pytest.raises(ValueError, match="no linear filter suits an output that is an angle"):
            run(method, y, turned)
        return
    chosen = sf.Conditional(weights=(1, 1)) if method == "conditional" else method
    expected, result = run(chosen, np.where(np.isnan(y), y, Y[0])), run(chosen, y, turned)
    assert_allclose(result.mean, expected.mean, atol=1e-6)
    assert_allclose(result.innovations, expected.innovations, atol=1e-3)
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-6)
