"""The projection filter: the global approximation by a Hermite exponential family.

Start at `matching`, which has the paper's equation and the step that solves it.

| Module | Holds |
|---|---|
| `method`, `record` | The options and results, and the compiled loop over samples |
| `family`, `density` | The state, and the same density as a user evaluates it |
| `prediction`, `update` | The two halves of the equation. Each ends in `matching` |
| `newton` | The solver that `matching` calls, with V⁻¹ |
| `search` | How `update` moves its quadrature onto the posterior |
| `basis`, `quadrature`, `affine` | Monomials, sums over nodes, and changes of variable |
"""

from sdefilter.filters.projection.method import Projection

__all__ = ["Projection"]
