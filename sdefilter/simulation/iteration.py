"""One step of a `StochasticMap` for a batch of states, in the form that `splitting.step` calls."""

import sympy as sp

from sdefilter._compile.kernel import Kernel, kernel_cache
from sdefilter._compile.program import Program


@kernel_cache
def map_kernel(
    f: tuple[sp.Expr, ...],
    G: sp.ImmutableMatrix,
    state: tuple[sp.Symbol, ...],
    parameters: tuple[sp.Symbol, ...],
) -> Kernel:
    """x ← f(x, t + 1) + G(x, t + 1) w. The input rows are the d states, then the normals w."""
    program = Program(state, parameters)
    x, k = [*program.read(len(state))], program.t + 1
    image = program.evaluate(f, x, k)
    if not G.is_zero_matrix:
        image = image + program.evaluate(tuple(G), x, k).reshape(G.shape) @ program.read(G.cols)
    return program.compile([*image])
