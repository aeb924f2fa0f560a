"""A noisy Van der Pol oscillator and its exact posterior, for the tests and the benchmarks."""

import numpy as np
from scipy.linalg import expm

import sdefilter as sf

MU, STEP = 0.3, 0.05
VAN_DER_POL = sf.SDE.from_equations({"x": "v", "v": f"{MU}*(1 - x^2)*v - x"}, {"v": 1.0})


def exact_posterior(y, variance, stationary, nodes=80, half_width=7.0, substeps=4):
    """Means and standard deviations (T, 2) given samples of x, by Fourier series and splitting.

    x moves with v held, and v with x held, each by an exact exponential. The prior is a standard
    normal, or what that has become after 60 units of time. None of this is sdefilter's code.
    """
    z, spacing = np.linspace(-half_width, half_width, nodes, endpoint=False, retstep=True)
    ik, h = 2j * np.pi * np.fft.rfftfreq(nodes, spacing)[:, None], STEP / substeps
    first, second = (
        np.fft.irfft(ik**k * np.fft.rfft(np.eye(nodes), axis=0), axis=0) for k in (1, 2)
    )
    along_v = expm(h * (second / 2 - first * (MU * (1 - z**2)[:, None] * z - z[:, None])[:, None]))
    half_along_x = np.exp(-ik * z * h / 2)

    def predict(w):
        for _ in range(substeps):
            w = np.fft.irfft(half_along_x * np.fft.rfft(w, axis=0), axis=0)
            w = (along_v @ w[:, :, None])[:, :, 0]
            w = np.fft.irfft(half_along_x * np.fft.rfft(w, axis=0), axis=0)
        return w

    w, moments = np.exp(-(z[:, None] ** 2 + z**2) / 2), []
    for _ in range(round(60 / STEP) if stationary else 0):
        w = predict(w)
    for sample in np.ravel(y):
        w = w * np.exp(-((sample - z[:, None]) ** 2) / (2 * variance))
        w /= w.sum()
        marginals = np.array([w.sum(axis=1), w.sum(axis=0)])
        moments.append([marginals @ z, np.sqrt(marginals @ z**2 - (marginals @ z) ** 2)])
        w = predict(w)
    return np.transpose(moments, (1, 0, 2))
