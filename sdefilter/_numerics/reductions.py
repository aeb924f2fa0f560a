"""Sums, maxima, exponentials and logarithms of long arrays, in forms that use the vector units."""

import numpy as np

from sdefilter._compile.jit import compiled
from sdefilter._numerics.arrays import Array

_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))


@compiled
def largest(values: Array) -> float:
    """The largest value, passing over NaN."""
    a = b = c = d = -np.inf
    n = len(values)
    for i in range(n // 4):
        a = values[4 * i] if values[4 * i] > a else a
        b = values[4 * i + 1] if values[4 * i + 1] > b else b
        c = values[4 * i + 2] if values[4 * i + 2] > c else c
        d = values[4 * i + 3] if values[4 * i + 3] > d else d
    for i in range(n - n % 4, n):
        a = values[i] if values[i] > a else a
    return max(a, b, c, d)


@compiled(reorder=True)
def sum_of(v: Array) -> float:
    total = 0.0
    for i in range(len(v)):
        total += v[i]
    return total


@compiled(reorder=True)
def dot(a: Array, b: Array) -> float:
    """Σᵢ aᵢ bᵢ, for two arrays of shape (n,)."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled(inline=True)
def exp_near_zero(r: float) -> float:
    """exp r to 1e-14 for |r| ≤ ½ ln 2, by its series to r¹¹. It takes a pack of numbers too."""
    s = r * r
    low = 1 + r + s * (1 / 2 + r * (1 / 6))
    middle = 1 / 24 + r * (1 / 120) + s * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880) + s * (1 / 3628800 + r * (1 / 39916800))
    return low + s * s * (middle + s * s * high)


@compiled(inline=True)
def exp_of_negative(z: float, lowest: float) -> float:
    """exp z to 1e-14 for z ≤ 0, but 0 below `lowest`. The library's does not vectorise."""
    within = lowest if z < lowest else z
    # exp z = 2ᵏ exp r with k = round(z / ln 2), so |r| ≤ ½ ln 2.
    k = np.floor(within * 1.4426950408889634 + 0.5)
    r = within - k * 0.6931471805599453
    # 2ᵏ is the float whose exponent field, above its 52 bits of fraction, is k + 1023.
    power = np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)
    return 0.0 if z < lowest else power * exp_near_zero(r)


@compiled(inline=True)
def log_of_positive(x: float) -> float:
    """log x to 2e-14, for a finite x above 1e-307. The library's does not vectorise."""
    # x = 2ᵏ m with √½ ≤ m < √2. The bits of floats rise with them, and 2⁵² of those make an octave.
    bits = np.float64(x).view(np.int64)
    k = (bits - _BITS_OF_ROOT_HALF) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    # log m = 2 artanh r with r = (m − 1)/(m + 1), so |r| < 0.172; artanh r is its series to r¹⁵.
    r = (m - 1) / (m + 1)
    s = r * r
    low = 1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7)))
    high = 1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15)))
    return np.int32(k) * 0.6931471805599453 + 2 * r * (low + (s * s) * (s * s) * high)
