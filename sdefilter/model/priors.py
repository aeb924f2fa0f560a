"""Laws of the state before any measurement."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdefilter import checks
from sdefilter._compile.symbolic import Callback
from sdefilter._numerics.arrays import Array
from sdefilter.model.immutable import Immutable

# A Gauss–Hermite product rule gets about this many nodes in all, and at most this many on an axis.
_HERMITE_NODES, _HERMITE_NODES_PER_AXIS = 20_000, 64
# Soon after this dimension that leaves two on an axis, too few for a fourth moment: then we draw.
_LARGEST_HERMITE_DIM, _DRAWN_PAIRS = 8, 50_000
# A kernel estimate costs a term for each of its states at each point, so they are thinned.
_KERNEL_STATES = 4096
# By dimension; few enough that a pdf which takes one state at a time is tabulated in seconds.
_CELLS_PER_AXIS = {1: 16_384, 2: 256, 3: 48}
# A cell under this share of the heaviest one's mass is lost in the rounding of any sum.
_EMPTY_CELL = 1e-18
# Each pass can narrow a box to three cells, 16-fold or more, so these cover nine decades.
_NARROWINGS = 8


class Prior(Immutable, ABC):
    """A law of the state, with `mean` (d,) and `cov` (d, d): `Gaussian`, `Density` or `Samples`."""

    mean: Array
    cov: Array

    @property
    def dim(self) -> int:
        """The number d of components."""
        return len(self.mean)

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Draw states, shape (n, d)."""

    @abstractmethod
    def logpdf(self, x: Array) -> Array:
        """Log density at states of shape (n, d); shape (n,)."""

    @abstractmethod
    def quadrature(self) -> tuple[Array, Array]:
        """States (n, d) and weights (n,) for taking expectations."""

    def _set_moments(self) -> None:
        x, weights = self.quadrature()
        mean = weights @ x
        self._set(mean=mean, cov=(weights * (x - mean).T) @ (x - mean))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean.tolist()}, cov={self.cov.tolist()})"


def square_root(cov: Array) -> Array:
    """A matrix S with S Sᵀ = `cov`, which may be singular or badly scaled.

    S = diag(σ) V √Λ Vᵀ, where V Λ Vᵀ is the correlation matrix and σ the standard deviations.
    """
    scale = np.sqrt(np.diag(cov))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(safe, safe))
    # The symmetric root, since rounding decides the order and signs of the eigenvectors.
    return (scale[:, None] * vectors * np.sqrt(values.clip(0))) @ vectors.T


class Gaussian(Prior):
    """A normal law.

    Parameters
    ----------
    mean : float or (d,)
    cov : float, (d,) or (d, d)
        A variance, a diagonal or a matrix. It may be singular; 0 gives a known state.
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        centre = np.atleast_1d(checks.finite("mean", mean))
        if centre.ndim != 1 or not centre.size:
            raise ValueError(f"mean must be a number or have shape (d,); got {centre.shape}")
        self._set(mean=centre, cov=checks.covariance("cov", cov, len(centre)))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.mean + rng.standard_normal((n, self.dim)) @ square_root(self.cov).T

    def logpdf(self, x: Array) -> Array:
        try:
            chol = np.linalg.cholesky(self.cov)
        except np.linalg.LinAlgError:
            raise ValueError("a Gaussian with a singular covariance has no density") from None
        z = np.linalg.solve(chol, (x - self.mean).T)
        return -0.5 * (z**2).sum(axis=0) - np.log(np.sqrt(2 * np.pi) * np.diag(chol)).sum()

    def quadrature(self) -> tuple[Array, Array]:
        """The Gauss–Hermite product rule, or draws made to have the exact first three moments."""
        if self.dim > _LARGEST_HERMITE_DIM:
            z = np.random.default_rng(0).standard_normal((_DRAWN_PAIRS, self.dim))
            z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T
            z, weights = np.vstack([z, -z]), np.ones(2 * len(z))
        else:
            order = min(_HERMITE_NODES_PER_AXIS, int(_HERMITE_NODES ** (1 / self.dim)))
            nodes, line = np.polynomial.hermite_e.hermegauss(order)
            z, weights = _mesh([nodes] * self.dim), _mesh([line] * self.dim).prod(axis=1)
        return self.mean + z @ square_root(self.cov).T, weights / weights.sum()


class Samples(Prior):
    """The law of given states, shape (n,) or (n, d). Grids smooth it with a Gaussian kernel."""

    array: Array

    def __init__(self, array: ArrayLike) -> None:
        states = checks.finite("array", array)
        if states.ndim not in (1, 2) or not states.size:
            raise ValueError(f"array must have shape (n,) or (n, d); got {states.shape}")
        self._set(array=states.reshape(len(states), -1))
        self._set_moments()

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.array[rng.integers(len(self.array), size=n)]

    def logpdf(self, x: Array) -> Array:
        """A Gaussian kernel estimate, with Scott's bandwidth b = n^(−1/(d+4)).

        The states are first drawn towards their mean by 1/√(1 + b²), so that the kernel does not
        add to the variance.
        """
        from scipy.stats import gaussian_kde

        kept = self.array[:: max(1, len(self.array) // _KERNEL_STATES)]
        bandwidth = len(kept) ** (-1 / (self.dim + 4))
        shrink = 1 / np.sqrt(1 + bandwidth**2)
        return gaussian_kde((self.mean + shrink * (kept - self.mean)).T, bandwidth).logpdf(x.T)

    def quadrature(self) -> tuple[Array, Array]:
        return self.array, np.full(len(self.array), 1 / len(self.array))


class Density(Prior):
    """A density on a box, in one to three dimensions.

    Parameters
    ----------
    pdf : callable
        Takes a number, or a state of shape (d,). It need not be normalised.
    bounds : (lower, upper), or one such pair per component
        Finite limits; the density is zero outside.
    """

    bounds: Array
    _pdf: Callback
    _edges: list[Array]
    _masses: Array
    _total: float

    def __init__(self, pdf: Callable[..., Any], bounds: ArrayLike) -> None:
        if not callable(pdf):
            raise TypeError(f"pdf must be a callable; got {pdf!r}")
        box = np.atleast_2d(checks.finite("bounds", bounds))
        if box.shape[1:] != (2,) or len(box) > 3 or (box[:, 0] >= box[:, 1]).any():
            raise ValueError(f"bounds must be one to three (lower, upper) pairs; got {bounds!r}")
        self._set(_pdf=Callback(pdf), bounds=box)
        for _ in range(_NARROWINGS):  # close in on the occupied part of a generous box
            self._tabulate([np.linspace(a, b, _CELLS_PER_AXIS[len(box)] + 1) for a, b in box])
            box = self._occupied_box()
            if (np.ptp(box, axis=1) > 0.5 * np.ptp(self._edges, axis=1)).all():
                break

    @classmethod
    def on_cells(cls, pdf: Callable[..., Any], edges: Array) -> "Density":
        """A one-dimensional density that the cells between the given `edges` resolve."""
        self = cls.__new__(cls)
        self._set(_pdf=Callback(pdf), bounds=edges[None, [0, -1]])
        self._tabulate([edges])
        return self

    def _occupied_box(self) -> Array:
        """(d, 2) limits of the cells that hold mass, with one cell to spare on each side."""
        masses = self._masses.reshape([len(edges) - 1 for edges in self._edges])
        occupied = np.nonzero(masses > _EMPTY_CELL * masses.max())
        limits = zip(self._edges, occupied, strict=True)
        return np.array([e.take([i.min() - 1, i.max() + 2], mode="clip") for e, i in limits])

    def _tabulate(self, edges: list[Array]) -> None:
        """Each cell's mass by the midpoint rule, and from those the total and the moments."""
        self._set(_edges=edges)
        masses = self._values(self._centres()) * _mesh([np.diff(e) for e in edges]).prod(axis=1)
        if not (np.isfinite(masses).all() and masses.min() >= 0 and masses.sum() > 0):
            raise ValueError(
                "pdf must be finite and not negative within bounds, and positive on a fair part "
                f"of them; its cell masses run from {masses.min()} to {masses.max()}"
            )
        self._set(_total=masses.sum(), _masses=masses / masses.sum())
        self._set_moments()

    def _centres(self) -> Array:
        return _mesh([(e[1:] + e[:-1]) / 2 for e in self._edges])

    def _values(self, x: Array) -> Array:
        """The given pdf at states (n, d): in one call, if that agrees with a few single ones."""
        pdf = self._pdf.function
        points = x[:, 0] if x.shape[1] == 1 else x

        def one_by_one(chosen: Array) -> Array:
            return np.array([np.asarray(pdf(point), dtype=float).item() for point in chosen])

        trial = np.linspace(0, len(x) - 1, min(len(x), 7), dtype=int)
        with np.errstate(all="ignore"):
            expected = one_by_one(points[trial])
            for batch in (points.T, points):  # a vectorised pdf may take either layout
                try:
                    values = np.asarray(pdf(batch), dtype=float).reshape(len(x))
                except (IndexError, TypeError, ValueError):
                    continue
                if np.allclose(values[trial], expected, rtol=1e-9, atol=0):
                    return values
            return one_by_one(points)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        cells = rng.choice(len(self._masses), size=n, p=self._masses)
        indices = np.unravel_index(cells, [len(e) - 1 for e in self._edges])
        draws = [rng.uniform(e[i], e[i + 1]) for e, i in zip(self._edges, indices, strict=True)]
        return np.column_stack(draws)

    def logpdf(self, x: Array) -> Array:
        inside = ((x >= self.bounds[:, 0]) & (x <= self.bounds[:, 1])).all(axis=1)
        result = np.full(len(x), -np.inf)
        with np.errstate(divide="ignore"):
            result[inside] = np.log(self._values(x[inside]) / self._total)
        return result

    def quadrature(self) -> tuple[Array, Array]:
        return self._centres(), self._masses


def _mesh(axes: list[Array]) -> Array:
    """Every combination of one value from each axis, shape (n, d); the last varies fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
