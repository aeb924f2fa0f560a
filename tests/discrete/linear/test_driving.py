import numpy as np
import pytest
from matplotlib.figure import Figure

from discrete import LinearSystem, Polytope, expansion, joint_filter, kalman, plot_sets, set_filter
from sdefilter.errors import FilterWarning

BOUNDS = {"initial": Polytope.box([-1, -1], [1, 1]), "noise": Polytope.box(-1, 1)}
MOMENTS = {"mean": [0, 0], "cov": 1, "R": 1}
FILTERS = [
    (kalman, MOMENTS, ["mean", "cov", "std"]),
    (set_filter, BOUNDS, ["center", "radius", "volume", "lower", "upper"]),
    (joint_filter, BOUNDS | MOMENTS, ["center", "radius", "volume", "lower", "upper"]),
]
# The first component grows, and is measured unless its sample is NaN.
UNSTABLE = LinearSystem(np.diag([1e20, 0.5]), [[1, 0]])


@pytest.mark.parametrize(("function", "options", "names"), FILTERS)
@pytest.mark.parametrize("shape", [(3, 4, 1), (1, 1, 1)])
def test_a_batch_is_its_records_one_by_one(function, options, names, shape):
    rng = np.random.default_rng(0)
    system = LinearSystem(0.9 * np.eye(2), rng.normal(size=(shape[1], 1, 2)))
    y = rng.uniform(-1, 1, shape)
    y[0, -1] = np.nan
    batch = function(system, y, **options)
    for run, samples in enumerate(y):
        alone = function(system, samples, **options)
        for name in [*names, "failed_at"]:
            np.testing.assert_array_equal(getattr(batch, name)[run], getattr(alone, name))
            np.testing.assert_array_equal(getattr(batch.run(run), name), getattr(alone, name))


@pytest.mark.parametrize(("function", "options", "names"), FILTERS)
def test_an_unmeasured_unstable_mode_fails_its_own_run_only(function, options, names):
    system = LinearSystem(np.diag([1e4, 0.5]), [[1, 0]])
    y = np.zeros((2, 40, 1))
    y[1] = np.nan
    with pytest.warns(FilterWarning, match="run 1 at index 37.*unstable") as caught:
        result = function(system, y, **options)
    assert len(caught) == 1
    assert result.failed_at.tolist() == [-1, 37]
    for name in names:
        values = getattr(result, name)
        assert np.isfinite(values[0]).all() and np.isfinite(values[1, :37]).all()
        assert np.isnan(values[1, 37:]).all()


def test_a_failed_run_promises_nothing_and_can_be_drawn():
    y = np.full(10, np.nan)
    with pytest.warns(FilterWarning):
        sets, gaussian = set_filter(UNSTABLE, y, **BOUNDS), kalman(UNSTABLE, y, **MOMENTS)
    assert not sets.guaranteed
    assert sets.contains([0, 0]).tolist() == [True] * 7 + [False] * 3
    last = gaussian.ellipsoids()[-1]
    assert np.isnan(last.volume) and not last.contains([0, 0])
    ax = plot_sets(sets, gaussian, ax=Figure().subplots())
    assert "k = 7" in ax.get_legend_handles_labels()[1]
    with pytest.raises(ValueError, match="before index 7"):
        plot_sets(sets, steps=[-1])


def test_kalman_fails_when_rounding_hides_the_measurement():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    system = LinearSystem(turn.T @ np.diag([2, 0.5]) @ turn, turn[1:])
    with pytest.warns(FilterWarning, match="rounding hides"):
        result = kalman(system, np.ones(100), **MOMENTS, Q=1)
    assert 40 < result.failed_at < 55  # 2ᵏ nears the reciprocal of the machine's precision


def test_a_batch_of_sets_is_judged_run_by_run():
    system, y = LinearSystem(np.eye(2), [[1, 0]]), np.array([[0.0, 0.0], [0.0, 9.0]])
    with pytest.raises(ValueError, match=r"y\[\.\.\., None\]"):
        set_filter(system, y, **BOUNDS)
    with pytest.warns(FilterWarning, match="index 1 of y in run 1"):
        result = set_filter(system, y[..., None], **BOUNDS)
    assert result.guaranteed.tolist() == [True, False]
    assert result.contains([0, 0]).tolist() == [[True, True], [True, False]]
    with pytest.raises(ValueError, match=r"run\(0\)"):
        plot_sets(result)


def test_an_expansion_takes_a_batch():
    orbit = np.array([0.2, 0.9, 0.4])
    y = np.array([orbit - 1, 2 * orbit])[..., None]
    result = expansion(orbit, y, "kalman", mean=[0, 0], cov=1, R=1e-16)
    np.testing.assert_allclose(result.mean[:, -1], [[1, -1], [2, 0]], atol=1e-9)


@pytest.mark.parametrize(("function", "options", "names"), FILTERS)
def test_a_sample_too_large_to_square_ends_the_run(function, options, names):
    with pytest.warns(FilterWarning, match="rescale y"):
        result = function(LinearSystem(np.eye(2), [[1, 0]]), [0, 1e308], **options)
    assert result.failed_at == 1
    assert np.isfinite(getattr(result, names[0])[0]).all()
