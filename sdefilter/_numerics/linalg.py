"""Small dense matrices in compiled loops.

LAPACK's call overhead would outweigh the work, and it cannot carry on past a zero pivot.
"""

import math

from sdefilter._compile.jit import compiled
from sdefilter._numerics.arrays import Array

# A pivot below this share of its diagonal entry is rounding, so the column is dependent.
DEPENDENT_PIVOT = 1e-14


@compiled
def cholesky(matrix: Array) -> bool:
    """Overwrite a semidefinite A, shape (n, n), with the lower triangular L of A = L Lᵀ.

    Lⱼⱼ = √(Aⱼⱼ − Σₖ Lⱼₖ²) and Lᵢⱼ = (Aᵢⱼ − Σₖ Lᵢₖ Lⱼₖ) / Lⱼⱼ, with k < j. Only the lower triangle
    is read. A dependent column becomes 0; returns whether there was none.
    """
    regular = True
    for j in range(len(matrix)):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] ** 2
        independent = pivot > DEPENDENT_PIVOT * abs(matrix[j, j])
        regular &= independent
        matrix[j, j] = math.sqrt(pivot) if independent else 0.0 * pivot  # NaN stays NaN
        for i in range(j + 1, len(matrix)):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j], matrix[j, i] = entry / matrix[j, j] if independent else 0.0, 0.0
    return regular


@compiled(inline=True)
def measured_cholesky(R: Array, scale: float, y: Array, L: Array) -> None:
    """Write the L of `scale` · R = L Lᵀ, shape (m, m), for the outputs that `y` (m,) has.

    One that is NaN gets a zero row and column, which the factorisation passes over.
    """
    for a in range(len(y)):
        for b in range(a + 1):
            L[a, b] = 0.0 if math.isnan(y[a] + y[b]) else scale * R[a, b]
    cholesky(L)


@compiled(inline=True)
def add_multiple(target: Array, factor: float, source: Array) -> None:
    """target += factor · source, for two arrays of shape (n,)."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@compiled
def cholesky_solve(chol: Array, vector: Array) -> float:
    """Overwrite v, shape (n,), with (L Lᵀ)⁻¹ v by two substitutions; return vᵀ (L Lᵀ)⁻¹ v."""
    norm = 0.0
    for i in range(len(chol)):
        for k in range(i):
            vector[i] -= chol[i, k] * vector[k]
        vector[i] /= chol[i, i]
        norm += vector[i] ** 2
    for i in range(len(chol) - 1, -1, -1):
        for k in range(i + 1, len(chol)):
            vector[i] -= chol[k, i] * vector[k]
        vector[i] /= chol[i, i]
    return norm
