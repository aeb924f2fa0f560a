"""Newton's method for the density of the family that has given moments, on a fixed quadrature.

`matching` has the equation that this solves, and the notation.
"""

import math

from sdefilter._compile.jit import compiled
from sdefilter._compile.packs import LANES, broadcast, every, lane_max, maximum, packed
from sdefilter._compile.workspace import carve
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.linalg import DEPENDENT_PIVOT
from sdefilter.filters.projection import quadrature
from sdefilter.filters.projection.basis import Basis
from sdefilter.filters.projection.quadrature import Rule

# Newton's method converges quadratically, so these limits are met only if there is no solution.
_NEWTON_STEPS, _BACKTRACKS = 40, 30
# It stops when the decrement has fallen to this share of its first value. An absolute limit would
# lose all of the small change that a short interval makes.
_DECREMENT_SHARE = 1e-4
# That limit is kept above rounding, and below an error of 3e-5 standard deviations in a moment.
_LEAST_DECREMENT, _MOST_DECREMENT = 1e-15, 1e-9
# Out of steps, an error of 1e-3 standard deviations is still better than a lower order. It is also
# the upper limit after a slow step, which leaves this share of the decrement. Such steps only drain
# the far corners of the box, by a factor e each.
_ACCEPTED_DECREMENT, _SLOW = 1e-6, 0.1
# A rise of the objective below this is rounding.
_OBJECTIVE_ROUNDING = 1e-12
# A step may raise a node to this many decrements of the peak's weight. Far out, where the monomials
# are large, that is about the weight at which it makes up the moments' whole error.
_CEILING = 0.01
# It may in any case raise a node's log weight by this much, for which V is still a fair guide.
_LEAST_RISE = 2.0


@compiled(linked=True, lean=True)
def solve(basis: Basis, theta: Array, target: Array, rule: Rule, memory: Array) -> bool:
    """Solve ⟨m⟩ = target for `theta` (terms,) in place, and leave the solution on the `rule`.

    The solution minimises the convex objective log ∫ exp(θ · m) dz − θ · target, whose gradient is
    ⟨m⟩ − target and whose Hessian is V. So Newton's step is

        Δθ = V⁻¹ (target − ⟨m⟩),

    and from the previous θ, where target − ⟨m⟩ is Δt times the bracket of eq. 7, the first step is
    Euler's for that equation. The decrement is Δθ · (target − ⟨m⟩), the squared error of the
    moments in standard deviations. Returns whether it succeeded.
    """
    terms = len(theta)
    step, memory = carve(memory, (terms,))
    moments, memory = carve(memory, (basis.product[terms - 1, terms - 1] + 1,))
    best, first, previous, share, steps, backtracks = math.inf, 0.0, math.inf, 0.0, 0, 0
    quadrature.evaluate(basis, theta, rule, rule.log_w)
    while True:
        peak, log_rest = quadrature.normalise(rule, rule.log_w)
        theta[0] -= peak
        objective = log_rest
        for j in range(terms):
            objective -= theta[j] * target[j]
        if not objective <= best + _OBJECTIVE_ROUNDING:
            backtracks, share = backtracks + 1, share / 2
            if backtracks > _BACKTRACKS or steps == 0:
                return False
            for j in range(terms):
                theta[j] -= share * step[j]
            quadrature.evaluate(basis, theta, rule, rule.log_w)
            continue

        quadrature.moments(basis, rule, rule.w, moments)
        for j in range(terms):
            step[j] = target[j] - moments[j]
        if not solve_gram(basis, moments, step, memory):
            return False
        decrement = 0.0
        for j in range(terms):
            decrement += step[j] * (target[j] - moments[j])
        first = decrement if steps == 0 else first
        most = _ACCEPTED_DECREMENT if decrement > _SLOW * previous else _MOST_DECREMENT
        tolerance = max(_LEAST_DECREMENT, min(_DECREMENT_SHARE * first, most))
        if decrement < tolerance or steps == _NEWTON_STEPS:
            theta[0] -= log_rest
            return decrement < _ACCEPTED_DECREMENT

        quadrature.evaluate(basis, step, rule, rule.w)  # the weights have served
        share = _take_step(rule.log_w, rule.w, decrement)
        for j in range(terms):
            theta[j] += share * step[j]
        best, previous, steps, backtracks = objective, decrement, steps + 1, 0


@compiled(linked=True, lean=True)
def _take_step(log_w: Array, change: Array, decrement: float) -> float:
    """Add to `log_w` as much of its `change` as is safe, and return that share.

    V knows nothing of the nodes without weight, so a whole step can raise a far corner of the box
    above all else. The step ends where the first node meets the ceiling, and the next V sees it.
    """
    levels, rises = packed(log_w), packed(change)
    ceiling, excess = math.log(_CEILING * decrement), broadcast(1.0)
    for i in range(len(levels)):
        room = maximum(ceiling - levels[i], _LEAST_RISE)
        if not every(rises[i] < room):
            excess = maximum(excess, rises[i] / room)
    share = 1 / lane_max(excess)
    for i in range(len(levels)):
        levels[i] += share * rises[i]
    return share


@compiled(linked=True, lean=True)
def solve_gram(basis: Basis, moments: Array, vector: Array, memory: Array) -> bool:
    """Overwrite `vector` (terms,) with ⟨m mᵀ⟩⁻¹ `vector`; False if the matrix is singular.

    Each entry of the matrix is one of the `moments` up to degree 2K. Eliminating the constant
    monomial leaves Cov(m, m), so this applies V⁻¹. Gauss–Jordan elimination needs no pivoting on a
    positive definite matrix, and by whole rows it is quicker at this size than Cholesky's method.
    """
    terms = len(vector)
    system = carve(memory, (terms, quadrature.whole_packs(terms + 1)))[0]
    rows = packed(system)
    for j in range(terms):
        rows[j, terms // LANES] = broadcast(0.0)
        for k in range(terms):
            system[j, k] = moments[basis.product[j, k]]
        system[j, terms] = vector[j]
    for j in range(terms):
        if not system[j, j] > DEPENDENT_PIVOT * moments[basis.product[j, j]]:
            return False
        vector[j] = inverse = 1 / system[j, j]
        for i in range(terms):
            if i != j:
                factor = system[i, j] * inverse
                for k in range(j // LANES, rows.shape[1]):
                    rows[i, k] -= factor * rows[j, k]
    for j in range(terms):
        vector[j] *= system[j, terms]
    return True
