import pickle

import numpy as np
import pytest
from scipy import stats

import attractors
import sdefilter as sf

T = np.arange(60) * 0.05
WELL = attractors.double_well()
DRIVE = sf.Input(T, np.sin(3 * T), "linear")
DRIVEN = sf.SDE(lambda x, t, u: -(x**3) + u + np.cos(2 * t), 0.7, params={"u": DRIVE})
PRIOR = sf.Gaussian(0.3, 0.5)
BARS = sf.Input(T, 0.3 + T / 5)
MODELS = {
    "snr": sf.Model(WELL, sf.Sensor(snr_db=0)),
    "variance": sf.Model(WELL, sf.Sensor(lambda x, t, scale=1.0: scale * x**2 + x, variance=0.5)),
    "intensity": sf.Model(WELL, sf.Sensor(intensity=0.02)),
    "student": sf.Model(WELL, sf.Sensor(noise=stats.t(4, loc=0.2, scale=0.6))),
    "law": sf.Model(WELL, sf.Sensor(law="norm(x, 0.5 + x^2/4)")),
    "driven": sf.Model(DRIVEN, sf.Sensor("x + sin(t)", variance=BARS), PRIOR),
}


def assert_same_posterior(model, time_scale, scale, offset, method):
    y = sf.simulate(model, T, rng=0).y
    volts = pickle.loads(pickle.dumps(model.rescaled(time_scale, scale, offset)))
    own = sf.estimate(model, T, y, method)
    other = sf.estimate(volts, T * time_scale, offset + y * np.array(scale), method)
    np.testing.assert_allclose(other.mean, own.mean, atol=2e-3 * own.std.mean())
    # A density in volts is that in the model's units over |scale|.
    jacobian = np.log(np.abs(np.resize(scale, y.shape))).sum()
    assert other.loglik == pytest.approx(own.loglik - jacobian, abs=0.01)


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_is_the_same_in_seconds_and_volts(name):
    assert_same_posterior(MODELS[name], 1e-6, -0.003, 5.0, "ukf" if name == "driven" else "grid")


@pytest.mark.parametrize("variance", [2.0, [1.0, 2.0], [[1.0, 0.5], [0.5, 2.0]], BARS, [BARS, 2.0]])
def test_each_output_may_have_its_own_units(variance):
    model = sf.Model(WELL, sf.Sensor(["x", "x^2"], variance=variance))
    assert_same_posterior(model, 30.0, [2.0, -0.1], [0.0, 1.0], "ukf")


def test_the_three_are_parameters_and_survive_a_new_model():
    volts = MODELS["variance"].rescaled(1e-3, 0.25, 0.1)
    assert dict(volts.params) == pytest.approx(
        {**WELL.params, "time_scale": 1e-3, "scale": 0.25, "offset": 0.1, "noise_variance": 1 / 32}
    )
    changed = volts.with_params(time_scale=2.0, scale=3.0, offset=-1.0, noise_variance=4.5)
    rebuilt = sf.Model(changed.sde, changed.sensor)
    runs = [
        sf.simulate(own, 2 * T, rng=0) for own in (rebuilt, MODELS["variance"].rescaled(2, 3, -1))
    ]
    np.testing.assert_allclose(runs[0].y, runs[1].y)


def test_counts_take_a_time_scale_and_maps_a_scale():
    counts = sf.Model(WELL, sf.Sensor(law="poisson(3*exp(x))"))
    assert_same_posterior(counts, 1e3, 1.0, 0.0, "grid")
    walk = sf.Model(sf.StochasticMap(lambda x, k: x / 2, 1.0), sf.Sensor(variance=1.0))
    assert set(walk.rescaled(scale=2).params) == {"scale", "offset", "noise_variance"}
    with pytest.raises(ValueError, match="counts its steps"):
        walk.rescaled(time_scale=2)
    with pytest.raises(ValueError, match="angles and counts"):
        counts.rescaled(scale=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.rescaled(time_scale=0), "time_scale"),
        (lambda m: m.rescaled().with_params(time_scale=-1), "time_scale"),
        (lambda m: m.rescaled(scale=0), "may be 0"),
        (lambda m: m.rescaled(offset=[1, 2]), r"shape \(1,\)"),
        (lambda m: m.rescaled().rescaled(), "already has offset, scale, time_scale"),
        (lambda m: sf.Model(WELL, sf.Sensor(noise=stats.expon())).rescaled(scale=-1), "symmetric"),
        (lambda m: sf.Model(WELL, sf.Sensor(law="gamma(2, x)")).rescaled(scale=-1), "symmetric"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(MODELS["snr"])
