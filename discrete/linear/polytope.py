"""Bounded convex polytopes whose operations round outwards.

The guarantee rests on one invariant: a set's half-spaces hold the exact set, and the hull of its
`_corners` holds all that the half-spaces do. Every operation starts from those two, and never from
vertices that Qhull chose, since it merges those that are nearly on a face.
"""

import itertools
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from discrete.linear import geometry
from discrete.linear.clipping import clip, rounding
from sdefilter._numerics.arrays import Array, Booleans
from sdefilter.checks import finite

# Normals taken at a time, to bound the memory of their product with many points.
_BLOCK = 256
# Half-spaces reach beyond the vertices by far less than this share of the set's coordinates.
_ROOM = 1e-6


class Polytope:
    """A bounded convex set in n dimensions, which may be flat or empty.

    Make one with `box`, `from_vertices` or `from_halfspaces`. ``P + Q`` is the Minkowski sum,
    ``P & Q`` the intersection and ``M @ P`` the image under a matrix. Each result contains the
    exact one, and exceeds it by a margin for rounding.

    Attributes
    ----------
    vertices : ndarray, shape (count, n)
        Anticlockwise in 2-D. The margin can split a vertex of a computed set into a tight cluster.
    normals, offsets : ndarray, shapes (faces, n) and (faces,)
        The set is ``normals @ x <= offsets``.
    """

    __array_ufunc__ = None  # so that NumPy leaves `matrix @ polytope` to us

    def __init__(self, vertices: Array, normals: Array, offsets: Array) -> None:
        if vertices.shape[1] == 2 and len(vertices) > 2:
            across, up = (vertices - vertices.mean(axis=0)).T
            angles = np.arctan2(up / (np.ptp(up) or 1), across / (np.ptp(across) or 1))
            vertices = vertices[np.argsort(angles)]
        self.vertices, self.normals, self.offsets = vertices, normals, offsets
        for array in (vertices, normals, offsets):
            array.flags.writeable = False
        self._corners = vertices

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> "Polytope":
        """The box between two corners, each (n,) or a number. Sides may have zero length."""
        low, high = np.atleast_1d(finite("lower", lower), finite("upper", upper))
        if low.ndim != 1 or low.shape != high.shape or not low.size:
            raise ValueError(
                f"lower and upper must both have shape (n,); got {low.shape} and {high.shape}"
            )
        if (low > high).any():
            raise ValueError(f"lower must not exceed upper; got {low} and {high}")
        sides = [sorted({a, b}) for a, b in zip(low, high, strict=True)]
        axes = np.eye(len(low))
        vertices = np.array(list(itertools.product(*sides)))
        return cls(vertices, np.concatenate([-axes, axes]), np.concatenate([-low, high]))

    @classmethod
    def from_vertices(cls, points: ArrayLike) -> "Polytope":
        """The convex hull of `points`, of shape (count, n)."""
        cloud = finite("points", points)
        if cloud.ndim != 2 or not cloud.size:
            raise ValueError(f"points must have shape (count, n), not empty; got {cloud.shape}")
        hull = enclose(cloud, np.zeros(cloud.shape[1]))
        made = cls(_vertices_among(cloud), hull.normals, hull.offsets)
        made._corners = hull.vertices
        return made

    @classmethod
    def from_halfspaces(cls, normals: ArrayLike, offsets: ArrayLike) -> "Polytope":
        """The bounded set ``normals @ x <= offsets``; shapes (faces, n) and (faces,)."""
        rows, limits = finite("normals", normals), finite("offsets", offsets)
        if rows.ndim != 2 or not rows.size or limits.shape != rows.shape[:1]:
            raise ValueError(
                "normals and offsets must have shapes (faces, n) and (faces,); "
                f"got {rows.shape} and {limits.shape}"
            )
        half = _starting_box(rows, limits)
        found = cls(*clip(-half, half, rows, limits, None, 0))
        # The margin is in proportion to the starting box, so start again from a close one.
        return found.cut(rows, limits)

    @property
    def dim(self) -> int:
        """n, the dimension of the surrounding space."""
        return self.vertices.shape[1]

    @property
    def is_empty(self) -> bool:
        """Whether the set holds no point."""
        return not len(self.vertices)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper corners of the bounding box; NaN if the set is empty."""
        if self.is_empty:
            return np.full(self.dim, np.nan), np.full(self.dim, np.nan)
        return self.vertices.min(axis=0), self.vertices.max(axis=0)

    @cached_property
    def volume(self) -> float:
        """Length, area or volume in n dimensions; zero for a flat or empty set."""
        return 0.0 if self.is_empty else geometry.hull_volume(self.vertices)

    @cached_property
    def _corners(self) -> Array:
        """Points (count, n) whose hull is certified to hold the set.

        They are set when it is made, and found here only for a pickle that has none.
        """
        if self.is_empty:
            return self.vertices
        lower, upper = self.bounds
        room = _ROOM * np.maximum(-lower, upper)
        return clip(lower - room, upper + room, self.normals, self.offsets, None, 0)[0]

    @cached_property
    def _ball(self) -> tuple[Array, float]:
        if self.is_empty:
            return np.full(self.dim, np.nan), np.nan
        return geometry.enclosing_ball(self._corners)

    @property
    def center(self) -> Array:
        """The centre of the smallest enclosing ball, which minimises the worst-case error."""
        return self._ball[0].copy()

    @property
    def radius(self) -> float:
        """The greatest distance from `center` to a point of the set."""
        return self._ball[1]

    def contains(self, x: ArrayLike) -> bool | Booleans:
        """Whether `x`, of shape (n,) or (..., n), is in the set; the boundary counts."""
        points = as_points(x, self.dim)
        error = rounding(self.dim, np.abs(points) @ np.abs(self.normals).T)
        within_faces = (points @ self.normals.T <= self.offsets + error).all(axis=-1)
        inside = np.asarray(within_faces & (not self.is_empty))
        return inside if inside.ndim else bool(inside)

    def cut(self, normals: Array, offsets: Array, max_faces: int | None = None) -> "Polytope":
        """The part where ``normals @ x <= offsets``, or a set of `max_faces` faces round it."""
        normals, offsets = finite("normals", normals), finite("offsets", offsets)
        if offsets.ndim != 1 or normals.shape != (len(offsets), self.dim):
            raise ValueError(
                f"normals and offsets must have shapes (faces, {self.dim}) and (faces,); "
                f"got {normals.shape} and {offsets.shape}"
            )
        if self.is_empty:
            return self
        normals = np.concatenate([normals, self.normals])
        offsets = np.concatenate([offsets, self.offsets])
        return Polytope(*clip(*outer_box(self), normals, offsets, max_faces, 0))

    def __and__(self, other: "Polytope") -> "Polytope":
        other = as_polytope("the other set", other, self.dim, allow_empty=True)
        return other if other.is_empty else self.cut(other.normals, other.offsets)

    def __add__(self, other: "Polytope") -> "Polytope":
        other = as_polytope("the other set", other, self.dim, allow_empty=True)
        if self.is_empty or other.is_empty:
            return self if self.is_empty else other
        axes = np.eye(self.dim)
        return enclose(*sum_of_images((axes, self), (axes, other)))

    def __rmatmul__(self, matrix: ArrayLike) -> "Polytope":
        rows = finite("the matrix", matrix)
        if rows.ndim != 2 or rows.shape[1] != self.dim or not rows.size:
            raise ValueError(f"the matrix must have shape (rows, {self.dim}); got {rows.shape}")
        if self.is_empty:
            return empty_set(len(rows))
        return enclose(*sum_of_images((rows, self)))

    def __repr__(self) -> str:
        size = f"{len(self.vertices)} vertices, {len(self.offsets)} faces"
        return f"<Polytope in {self.dim}-D: {'empty' if self.is_empty else size}>"


def empty_set(dim: int) -> Polytope:
    """The polytope in `dim` dimensions that holds no point."""
    return Polytope(np.empty((0, dim)), np.empty((0, dim)), np.empty(0))


def as_points(x: ArrayLike, dim: int) -> Array:
    """Check that `x` has shape (..., dim); a number will do in 1-D."""
    points = np.atleast_1d(finite("x", x))
    if points.shape[-1] != dim:
        raise ValueError(f"x must have shape ({dim},) or (..., {dim}); got {np.shape(x)}")
    return points


def as_polytope(name: str, value: object, dim: int, *, allow_empty: bool = False) -> Polytope:
    """Check that the argument `name` is a polytope in `dim` dimensions."""
    if not isinstance(value, Polytope):
        raise TypeError(f"{name} must be a set such as Polytope.box(lower, upper); got {value!r}")
    if value.dim != dim:
        raise ValueError(f"{name} must be a set in {dim} dimension(s); got {value!r}")
    if value.is_empty and not allow_empty:
        raise ValueError(f"{name} is empty; give a set that holds at least one point")
    return value


def outer_box(polytope: Polytope) -> tuple[Array, Array]:
    """The lower and upper corners of a box that is certified to hold a set that is not empty."""
    return polytope._corners.min(axis=0), polytope._corners.max(axis=0)


def sum_of_images(*terms: tuple[Array, Polytope]) -> tuple[Array, Array]:
    """Points whose hull is Σ matrix @ set, and a bound on their error along each axis."""
    dim = len(terms[0][0])
    points, magnitude = np.zeros((1, dim)), np.zeros(dim)
    for matrix, part in terms:
        points = (points[:, None] + part._corners @ matrix.T).reshape(-1, dim)
        magnitude += np.abs(matrix) @ np.abs(part._corners).max(axis=0)
    # Doubled, to cover also a true state that was itself computed in floating point.
    return points, 2 * rounding(sum(part.dim for _, part in terms), magnitude)


def bounding_halfspaces(points: Array, error: Array) -> tuple[Array, Array, Array, Array]:
    """The corners of a box, and then the half-spaces, that hold `points` known to ±`error`."""
    lower, upper = points.min(axis=0) - error, points.max(axis=0) + error
    return lower, upper, *_supporting_halfspaces(points, error)


def _supporting_halfspaces(points: Array, error: Array) -> tuple[Array, Array]:
    """Half-spaces that each hold every point, wherever within ±`error` it really is."""
    normals = geometry.face_normals(points)
    blocks = [normals[start : start + _BLOCK] for start in range(0, len(normals), _BLOCK)]
    heights = np.concatenate([(block @ points.T).max(axis=1) for block in blocks])
    slack = error + rounding(points.shape[1], np.abs(points).max(axis=0))
    return normals, heights + np.abs(normals) @ slack


def enclose(points: Array, error: Array) -> Polytope:
    """The hull of `points`, each known to within ±`error`."""
    return Polytope(*clip(*bounding_halfspaces(points, error), None, 0))


def _vertices_among(points: Array) -> Array:
    """Qhull's vertices, and those that it merged although they stand out from the others' hull."""
    chosen = geometry.extreme_points(points)
    normals, offsets = _supporting_halfspaces(chosen, np.zeros(points.shape[1]))
    outside = ((points < chosen.min(axis=0)) | (points > chosen.max(axis=0))).any(axis=1)
    for start in range(0, len(normals), _BLOCK):
        block = slice(start, start + _BLOCK)
        outside |= (points @ normals[block].T > offsets[block]).any(axis=1)
    return np.concatenate([chosen, np.unique(points[outside], axis=0)])


def _starting_box(normals: Array, offsets: Array) -> Array:
    """Half-widths of a box about the origin that holds the half-spaces' intersection easily."""
    columns = np.abs(normals).max(axis=0)
    columns[columns == 0] = 1.0
    rows = np.abs(normals / columns).max(axis=1)
    rows[rows == 0] = 1.0
    size = np.abs(offsets / rows).max() or 1.0
    # Scaled for HiGHS, and loosened until the origin is inside, so that it is never infeasible.
    scaled, half = normals / columns / rows[:, None], 1.0
    for direction in np.concatenate([np.eye(len(columns)), -np.eye(len(columns))]):
        best = linprog(-direction, A_ub=scaled, b_ub=np.ones(len(rows)), bounds=(None, None))
        if not best.success:
            raise ValueError(
                f"normals must bound the set on all sides, but it is open towards {direction + 0}; "
                "add a half-space there"
            )
        half = max(half, -best.fun)
    return 2 * half * size / columns
