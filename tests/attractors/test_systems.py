import numpy as np
import pytest

import attractors
import sdefilter as sf

SYSTEMS = [attractors.lorenz, attractors.chua, attractors.rossler]


@pytest.mark.parametrize(
    ("sde", "expected"),
    [
        (attractors.lorenz(4, sigma=2, r=5, b=3), [2, 1, -3]),
        (attractors.chua(4), [9 + 9 * 13 / 7, 2, -300 / 7]),
        (attractors.rossler(4, a=1, b=2, c=4), [-6, 5, -4]),
    ],
)
def test_equations(sde, expected):
    assert sde.drift([2, 3, 3]) == pytest.approx(expected, abs=1e-12)
    assert sde.diffusion([2, 3, 3]).ravel() == pytest.approx([2, 0, 0])
    assert sde.with_params(eps=9).diffusion([2, 3, 3]).ravel() == pytest.approx([3, 0, 0])


@pytest.mark.parametrize(
    ("system", "published"),
    [
        (attractors.lorenz, (0.9056, 0, -14.5723)),
        (attractors.chua, (0.3271, 0, -2.5197)),
        (attractors.rossler, (0.0714, 0, -5.3943)),
    ],
)
def test_lyapunov_spectrum_is_sprotts(system, published):
    assert attractors.lyapunov_spectrum(system(eps=0)) == pytest.approx(published, abs=0.02)


def test_lyapunov_exponents_of_a_linear_sde_are_its_eigenvalues():
    sde = sf.SDE(lambda x, t: [-3 * x[0], 2 * x[0] - x[1]], [1, 1])
    assert attractors.lyapunov_spectrum(sde, runs=1) == pytest.approx([-1, -3], abs=1e-4)


def test_lyapunov_spectrum_refuses_multiplicative_noise():
    with pytest.raises(ValueError, match="additive"):
        attractors.lyapunov_spectrum(sf.SDE(lambda x, t: -x, lambda x, t: np.sqrt(1 + x**2 / 9)))


@pytest.mark.parametrize("system", SYSTEMS)
def test_normalised_components_have_zero_mean_and_unit_variance(system):
    measured = attractors.statistics(system(normalised=True), runs=16)
    assert measured.mean == pytest.approx(0, abs=0.06)
    assert measured.std == pytest.approx(1, abs=0.05)


def test_statistics_of_an_ornstein_uhlenbeck_process():
    measured = attractors.statistics(sf.SDE(lambda x, t: 2 * (3 - x), 4.0))
    assert measured.cumulants[:2, 0] == pytest.approx([3, 4], rel=0.02)
    assert [*measured.skewness, *measured.excess_kurtosis] == pytest.approx([0, 0], abs=0.03)
    assert measured.correlation_time == pytest.approx(0.5, rel=0.03)
    assert measured.autocorrelation[:20, 0] == pytest.approx(
        np.exp(-2 * measured.lags[:20]), abs=0.01
    )
    x, density = measured.marginal("x")
    assert density == pytest.approx(np.exp(-((x - 3) ** 2) / 8) / np.sqrt(8 * np.pi), abs=0.006)


def test_double_well_has_the_moments_of_the_parabolic_cylinder_formula():
    x, weights = sf.stationary_law(attractors.double_well(eps=7)).quadrature()
    moments = [weights @ x[:, 0] ** power for power in (2, 4, 6)]
    assert moments == pytest.approx([0.99601169, 1.32868030, 2.04813286], rel=1e-5)


def test_an_escape_from_chuas_basin_is_reported_and_dated():
    sde, t = attractors.chua(), np.arange(1000) * 0.1
    with pytest.warns(sf.FilterWarning, match="escaped"):
        run = sf.simulate(sde, t, x0=[[0.7, 0, 0], [2.5, 1, -3]], runs=2, rng=0)
    stayed, left = attractors.escaped_at(sde, run.x)
    assert stayed == run.failed_at[0] == -1
    assert 0 <= left < run.failed_at[1]
    assert attractors.escaped_at(sde, run.x[1, : left + 50]) == left


def test_statistics_leave_out_and_count_escaped_paths():
    with pytest.warns(sf.FilterWarning, match="escaped"):
        measured = attractors.statistics(attractors.chua(eps=0.1), duration=300, runs=64)
    assert measured.escaped == 64 - len(measured.samples) > 0
    assert measured.std[0] == pytest.approx(1.4, rel=0.1)


@pytest.mark.parametrize("system", [*SYSTEMS, attractors.double_well])
def test_negative_intensity_is_refused(system):
    with pytest.raises(ValueError, match="eps must be at least 0"):
        system(eps=-1)


def test_a_first_sample_that_is_not_finite_does_not_decide_an_escape():
    inside, missing, far = [0, 0, 20], [np.nan] * 3, [np.inf] * 3
    paths = [[missing, inside], [far, far], [inside, far]]
    assert attractors.escaped_at(attractors.lorenz(), paths).tolist() == [-1, 0, 1]


def test_arguments_of_the_wrong_type_are_named():
    with pytest.raises(TypeError, match="normalised"):
        attractors.lorenz(normalised="no")
    with pytest.raises(TypeError, match="sde must"):
        attractors.escaped_at("lorenz", [1])
