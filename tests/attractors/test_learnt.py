"""A chain learnt from a record: how well it does, and that it serves wherever an SDE does."""

import pickle

import numpy as np
import pytest
from scipy import stats

import attractors
import sdefilter as sf

DT, LEARNT, HELD = 0.02, 6000, 2000
T = np.arange(HELD) * DT
FIXED = {"delays": 4, "lag": 8, "neighbours": 10, "mixing": 0.4}  # for a quicker search


@pytest.fixture(scope="module")
def lorenz():
    """States at a quarter of the step that the chain learns from."""
    return sf.simulate(attractors.lorenz(), np.arange(4 * (LEARNT + HELD)) * DT / 4, rng=0).x


@pytest.fixture(scope="module")
def clean(lorenz):
    return lorenz[: 4 * LEARNT : 4, 0]


@pytest.fixture(scope="module")
def x(lorenz):
    return lorenz[4 * LEARNT :: 4, 0]


@pytest.fixture(scope="module")
def chain(clean):
    return attractors.equivalent_chain(clean, dt=DT)


def noisy(x, snr_db, rng=0):
    """The sensor at that SNR, and its samples."""
    variance = x.var() * 10 ** (-snr_db / 10)
    y = x + np.random.default_rng(rng).normal(0, variance**0.5, x.shape)
    return sf.Sensor(variance=variance), y


def nmse(result, x):
    return np.mean((result.mean[..., 0] - x) ** 2) / x.var()


def assert_honest(result, x):
    """The squared error is the stated variance, and ±2σ holds about 95 %."""
    error, std = result.mean[..., 0] - x, result.std[..., 0]
    assert 0.5 < np.mean(error**2) / np.mean(std**2) < 1.5
    assert np.mean(np.abs(error) < 2 * std) > 0.9


def test_it_comes_near_the_filter_that_knows_the_equations(chain, x):
    sensor, y = noisy(x, 0)
    best = sf.estimate(sf.Model(attractors.lorenz(), sensor), T, y, sf.Particle(n=2000), rng=0)
    model = sf.Model(chain, sensor)
    result, smoothed = sf.estimate(model, T, y), sf.smooth(model, T, y)
    assert result.method == "grid"
    assert nmse(best, x) < nmse(result, x) < 2 * nmse(best, x)  # from only 160 oscillations
    assert result.loglik == pytest.approx(best.loglik, abs=0.02 * HELD)
    assert nmse(result, x) < 0.6 * nmse(sf.estimate(model, T, y, "wiener"), x)
    assert nmse(smoothed, x) < nmse(sf.smooth(model, T, y, lag=10), x) < nmse(result, x)
    assert_honest(smoothed, x)


@pytest.mark.parametrize("snr_db", [-10, 10, 30, 60])
def test_its_errors_are_honest_and_no_worse_than_the_sensor_s(chain, x, snr_db):
    sensor, y = noisy(x, snr_db)
    result = sf.estimate(sf.Model(chain, sensor), T, y)
    assert_honest(result, x)
    assert nmse(result, x) < 1.02 * np.mean((y - x) ** 2) / x.var()


@pytest.mark.parametrize("snr_db", [0, 30])
def test_a_wrong_time_scale_is_noticed(chain, x, snr_db):
    sensor, y = noisy(x, snr_db)
    with pytest.warns(sf.FilterWarning, match="contradicts"):
        sf.estimate(sf.Model(chain, sensor), T / 3, y)


@pytest.mark.parametrize("picked", ["finer", "no multiple", "coarser", "irregular", "pause"])
def test_other_sampling(chain, lorenz, picked):
    k = np.arange(4 * HELD)
    k = {
        "finer": k[:4000],
        "no multiple": k[::7],
        "coarser": k[::20],
        "irregular": np.sort(np.random.default_rng(0).choice(k, 1500)),
        "pause": np.r_[k[:3000:4], k[5000::4]],
    }[picked]
    x, t = lorenz[4 * LEARNT + k, 0], 1.7e9 + k * DT / 4 + 1e7 * (picked == "pause") * (k > 4000)
    sensor, y = noisy(x, 5)
    result = sf.estimate(sf.Model(chain, sensor), t, y)
    assert_honest(result, x)
    assert nmse(result, x) < 0.4 * 10**-0.5


def test_a_stream_gives_the_same_numbers_and_forecasts_the_record_s_law(chain, clean, x):
    sensor, y = noisy(x[:300], 25)
    y[100:130] = np.nan
    model = sf.Model(chain, sensor)
    whole, stream = sf.estimate(model, T[:300], y), sf.Stream(model)
    stream.update(T[:57], y[:57])
    stream = pickle.loads(pickle.dumps(stream))
    means = [stream.update(T[k], y[k]).mean[0] for k in range(57, 300)]
    np.testing.assert_allclose(means, whole.mean[57:], atol=1e-4)
    assert stream.loglik == pytest.approx(whole.loglik, abs=1e-3)
    ahead = stream.forecast([T[300], 1e6])
    assert ahead.mean[0, 0] == pytest.approx(x[300], abs=3 * ahead.std[0, 0])
    assert ahead.mean[1, 0] == pytest.approx(clean.mean(), abs=0.1 * clean.std())
    assert ahead.std[1, 0] == pytest.approx(clean.std(), rel=0.03)


def test_its_paths_have_the_record_s_statistics(chain, clean):
    model, t = sf.Model(chain, sf.Sensor(snr_db=10)), np.arange(20_000) * DT
    run = sf.simulate(model, t, runs=4, rng=0)
    paths = run.x[..., 0]
    np.testing.assert_array_equal(sf.simulate(model, t, runs=range(3, 4), rng=0).y[0], run.y[3])
    assert stats.ks_2samp(paths.ravel(), clean).statistic < 0.04
    for lag in (1, 10, 25):
        changes = np.var(paths[:, lag:] - paths[:, :-lag])
        assert changes == pytest.approx(np.var(clean[lag:] - clean[:-lag]), abs=0.08 * clean.var())
    assert np.var(run.y - run.x) == pytest.approx(clean.var() / 10, rel=0.03)
    assert sf.stationary_law(chain).cov[0, 0] == pytest.approx(clean.var(), rel=0.02)


def test_a_start_or_a_prior(chain):
    paths = sf.simulate(chain, [0, DT], x0=[[12.0], [-5.0]], runs=2, rng=0).x[..., 0]
    np.testing.assert_allclose(paths, [[12, 12], [-5, -5]], atol=3)
    law = sf.fokker_planck(chain, sf.Gaussian(5, 1), [0.0])
    assert (law.mean[0, 0], law.std[0, 0]) == pytest.approx((5, 1), abs=0.3)
    with pytest.raises(ValueError, match="x0 is far from all of the record"):
        sf.simulate(chain, [0, DT], x0=[100.0])


@pytest.mark.parametrize("run", [sf.estimate, sf.smooth])
def test_densities_and_the_signal_of_a_curved_sensor(chain, x, run):
    y = x[:150] ** 2 + np.random.default_rng(0).normal(0, 10, 150)
    result = run(sf.Model(chain, sf.Sensor("x^2", variance=100)), T[:150], y, keep_density=True)
    mean, std = result.mean[:, 0], result.std[:, 0]
    np.testing.assert_allclose(result.signal[:, 0], mean**2 + std**2, rtol=1e-3, atol=1e-3)
    grid, step = np.linspace(-40, 40, 4001, retstep=True)
    pdf = result.pdf(grid)[::15] * step
    np.testing.assert_allclose(pdf @ grid, mean[::15], atol=1e-2)
    np.testing.assert_allclose(pdf @ grid**2, result.signal[::15, 0], rtol=1e-2)
    if run is sf.estimate:  # a sample cannot tell the sign, so there is a mode on either side
        assert pdf[0, np.abs(grid) < 0.2 * abs(x[0])].sum() < 0.2 < pdf[0, grid > 0].sum() < 0.8


def test_rescaling_changes_only_the_units(chain, x, tmp_path):
    sensor, y = noisy(x[:400], 10)
    model = sf.Model(chain, sensor)
    volts = model.rescaled(time_scale=7.0, scale=-0.25, offset=3.0).with_params(time_scale=1e-3)
    plain, scaled = sf.estimate(model, T[:400], y), sf.estimate(volts, T[:400] / 1e3, 3 - y / 4)
    np.testing.assert_allclose(scaled.mean, plain.mean, atol=1e-2)
    assert scaled.loglik == pytest.approx(plain.loglik + 400 * np.log(4), abs=0.05)
    volts.sde.save(tmp_path / "chain")
    again = sf.Model(attractors.load_chain(tmp_path / "chain"), sensor)
    assert again.sde.dt == pytest.approx(DT / 1e3)
    assert sf.estimate(again, T[:400] / 1e3, y).loglik == pytest.approx(plain.loglik, abs=0.05)


def test_fit_finds_the_sensor(chain, x):
    y = 2 * x[:500] + np.random.default_rng(0).normal(0, 10, 500)
    model = sf.Model(chain, sf.Sensor("gain*x", variance=60.0, params={"gain": 1.6}))
    found = sf.fit(model, T[:500], y, ["gain", "noise_variance"])
    assert found.converged
    for name, true in (("gain", 2), ("noise_variance", 100)):
        assert abs(found.params[name] - true) < 3 * found.stderr[name] < 0.3 * true


def test_the_studies(chain, clean, x, tmp_path):
    sensor, y = noisy(x[:400], 0)
    model, t = sf.Model(chain, sensor), T[:400]
    assert sf.detect(model, t, y)[-1] > 0 > sf.detect(model, t, y - x[:400])[-1]
    assert "grid" in sf.compare(model, t, y, methods="all", truth=x[:400], instants=2).table.index
    study = sf.detection_study(model, t[:100], snr_db=[0], runs=10, false_alarm=0.1, rng=0)
    assert study.detection.sel(method="auto").item() > 0.7

    options = {"methods": ["grid"], "snr_db": [0, 10], "runs": 2, "rng": 0, "checkpoint": tmp_path}
    table = sf.sweep(model, t, **options)
    assert 0 < table.nmse[0, 1] < table.nmse[0, 0] < 0.2
    assert sf.sweep(pickle.loads(pickle.dumps(model)), t, **options).nmse.equals(table.nmse)
    one, other = (attractors.equivalent_chain(own[:1000], DT, **FIXED) for own in (clean, -clean))
    options["checkpoint"] = tmp_path / "other"
    sf.sweep(sf.Model(one, sensor), t[:20], **options)
    with pytest.raises(ValueError, match="model"):
        sf.sweep(sf.Model(other, sensor), t[:20], **options)


def test_what_needs_equations_says_so(chain):
    model = sf.Model(chain, sf.Sensor(variance=1.0))
    assert set(sf.applicable(sf.Problem(model))) == {"grid", "wiener"}
    for refused in (
        lambda: sf.estimate(model, [0.0], [1.0], "ekf"),
        lambda: sf.smooth(model, [0.0], [1.0], "particle"),
        lambda: sf.estimate(model, [0.0], [1.0], sf.Grid(nodes=64)),
        lambda: sf.simulate(model, [0.0, 1.0], step=0.1),
        lambda: sf.cramer_rao_bound(model, [0.0, 1.0]),
        lambda: attractors.lyapunov_spectrum(chain),
        lambda: chain.drift([0.0]),
    ):
        with pytest.raises(ValueError, match="learnt chain"):
            refused()


def test_channels_in_other_units_with_gaps(lorenz):
    record = lorenz[::4, [0, 2]] * [1e-9, 1e6] + [0, 1e12]
    clean, held = record[:4000].copy(), record[LEARNT:]
    clean[np.random.default_rng(0).random(clean.shape) < 0.03] = np.nan
    clean[1000:1200, 0] = clean[:7, 1] = np.nan
    chain = attractors.equivalent_chain(clean, DT, names=["u", "v"], delays=2, lag=5)
    assert (chain.settings["delays"], chain.settings["lag"]) == (2, 5)
    sensor, y = noisy(held[:, 0], 10)
    result = sf.estimate(sf.Model(chain, sensor), T, y)
    assert_honest(result, held[:, 0])
    assert np.mean((result.mean[:, 1] - held[:, 1]) ** 2) < 0.1 * held[:, 1].var()  # unmeasured


def test_a_map_comes_near_its_exact_filter():
    logistic = sf.StochasticMap(lambda x, k: 3.9 * x * (1 - x), 0.0, start=[0.3])
    x = sf.simulate(logistic, np.arange(1200), x0=[0.3]).x[:, 0]
    chain, (sensor, y) = attractors.equivalent_chain(x[:800], lag=1), noisy(x[800:], 10)
    assert chain.settings["spacing"] == 1  # nothing lies between a map's steps
    result, best = (
        sf.estimate(sf.Model(source, sensor), range(400), y) for source in (chain, logistic)
    )
    assert nmse(result, x[800:]) < 1.2 * nmse(best, x[800:])


WAVE = np.sin(np.arange(600) / 3)


@pytest.mark.parametrize(
    ("clean", "options", "message"),
    [
        (WAVE[:50], {}, "too short"),
        (np.sin(np.arange(600) / 60), {}, "changes so slowly"),
        (np.full(600, np.nan), {}, "0 measured"),
        (np.c_[WAVE, np.ones(600)], {}, "channel 1 of clean is constant"),
        (np.c_[np.arange(600), WAVE], {}, "If it is the time"),
        (np.r_[WAVE, np.inf], {}, r"infinite at index \[600\]"),
        (np.array([WAVE, WAVE]), {}, "transpose"),
        (WAVE.reshape(2, 300, 1), {}, "must have shape"),
        (WAVE, {"dt": 0}, "dt must be greater"),
        (WAVE, {"mixing": 1.5}, "probability"),
        (WAVE, {"delays": 100, "lag": 10}, "too few stretches"),
        (WAVE, {"names": ["a", "b"]}, "names must be 1"),
    ],
)
def test_bad_input(clean, options, message):
    with pytest.raises(ValueError, match=message):
        attractors.equivalent_chain(clean, **options)


def test_a_short_or_noisy_record_is_warned_of(clean):
    with pytest.warns(sf.FilterWarning, match="clean is short"):
        attractors.equivalent_chain(clean[:500], **FIXED)
    with pytest.warns(sf.FilterWarning, match="looks noisy"):
        attractors.equivalent_chain(noisy(clean[:600], 3)[1], **FIXED)


def test_the_measured_laser(measured_data):
    clean, x = np.array_split(np.load(measured_data / "santafe_laser.npy").ravel() * 1.0, 2)
    chain = attractors.equivalent_chain(clean)
    for snr_db, most in ((-10, 0.38), (0, 0.07), (20, 0.004), (40, 1e-4)):
        sensor, y = noisy(x, snr_db)
        result = sf.estimate(sf.Model(chain, sensor), range(len(x)), y)
        assert nmse(result, x) < most
        assert_honest(result, x)


def test_the_measured_circuit(measured_data):
    t, x = np.loadtxt(measured_data / "rossler_circuit.csv", delimiter=",", skiprows=1).T[:2]
    (clean, x), t = np.split(x, 2), t[len(t) // 2 :]
    chain = attractors.equivalent_chain(clean, dt=0.0518)
    for snr_db, most in ((-10, 0.03), (40, 5e-5)):
        sensors, y = zip(*(noisy(x, snr_db, rng) for rng in range(8)), strict=True)
        assert nmse(sf.estimate(sf.Model(chain, sensors[0]), t, np.array(y)[..., None]), x) < most
