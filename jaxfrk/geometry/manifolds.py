"""The spaces that sites lie in. Their functions take NumPy or JAX arrays, with the coordinates on the last axis."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxfrk.linalg.arrays import namespace
from jaxfrk.linalg.static import Static, static_record

_WIDEST_CAP = math.radians(60)  # a stereographic map enlarges the rim of such a cap by a third


class AbstractManifold(Static):
    """A distance, and Euclidean coordinates in which to search for neighbours.

    Attributes:
        spherical: Whether coordinates are a longitude and a latitude, in degrees.
    """

    spherical: ClassVar[bool] = False

    @abc.abstractmethod
    def distance(self, a: Any, b: Any) -> Any:
        """Return the distances between points. The two arrays have equal ranks, and broadcast."""

    def embed(self, points: Any) -> Any:
        """Return the Euclidean coordinates."""
        return points

    def chord(self, distance: Any) -> Any:
        """Return, on the host, how far apart in `embed` two points within this distance can be."""
        return distance


@static_record
class Euclidean(AbstractManifold):
    """The line, the plane or a volume, with straight distances."""

    def distance(self, a: Any, b: Any) -> Any:
        return _length(a - b)


@static_record
class Sphere(AbstractManifold):
    """Longitude and latitude in degrees, with great-circle distance. The default radius is the Earth's, in km."""

    spherical: ClassVar[bool] = True
    radius: float = 6371.0

    def distance(self, a: Any, b: Any) -> Any:
        u, v = directions(a), directions(b)
        return 2 * self.radius * namespace(a, b).arctan2(_length(u - v), _length(u + v))

    def embed(self, points: Any) -> Any:
        return self.radius * directions(points)

    def chord(self, distance: Any) -> Any:
        return 2 * self.radius * np.sin(np.minimum(distance / self.radius, np.pi) / 2)


@static_record
class Metric(AbstractManifold):
    """A user's own distance: a JAX function of two points. Nothing is known to be near, so bases on it are dense."""

    function: Callable[[Float[Array, " d"], Float[Array, " d"]], Float[Array, ""]]

    def distance(self, a: Any, b: Any) -> Any:
        distance = jnp.vectorize(self.function, signature="(d),(d)->()")(a, b)
        return namespace(a, b).asarray(distance)

    def chord(self, distance: Any) -> Any:
        return np.full(np.shape(distance), np.inf)


@static_record
class Stereographic(AbstractManifold):
    """A part of the sphere, mapped to the plane that touches it at one point. The map keeps angles."""

    spherical: ClassVar[bool] = True
    longitude: float
    latitude: float
    radius: float

    @classmethod
    def around(cls, points: NDArray[np.floating], radius: float) -> "Stereographic | None":
        """Centre a map on these points, if they are close enough together for one."""
        units = directions(points)
        centre = units.mean(axis=0)
        for step in range(2, 40):  # towards the centre of the smallest cap that holds them
            centre += (units[np.argmin(units @ centre)] - centre) / step
        if (units @ centre).min() <= math.cos(_WIDEST_CAP) * np.linalg.norm(centre):
            return None
        longitude, latitude = coordinates(centre).round(6).tolist()
        return cls(longitude, latitude, radius)

    def distance(self, a: Any, b: Any) -> Any:
        return _length(self.embed(a) - self.embed(b))

    def embed(self, points: Any) -> Any:
        xp, units = namespace(points), directions(points)
        east, north, up = (sum(units[..., j] * axis[j] for j in range(3)) for axis in self._axes().tolist())
        opposite = 1 + up < 1e-6
        scale = 2 * self.radius / xp.where(opposite, 1, 1 + up)
        return xp.stack([xp.where(opposite, 1e4, east) * scale, north * scale], axis=-1)

    def invert(self, positions: NDArray[np.floating]) -> NDArray[np.floating]:
        """Return, on the host, the longitudes and latitudes of positions on the map."""
        half = positions / (2 * self.radius)
        return coordinates(np.column_stack([2 * half, 1 - np.sum(half**2, axis=1)]) @ self._axes())

    def _axes(self) -> NDArray[np.floating]:
        return directions(np.array([[90, -self.latitude], [0, 90], [0, 0]]) + np.array([self.longitude, self.latitude]))


@static_record
class Extended(AbstractManifold):
    """Another manifold with one more coordinate, a unit of which is as long as `scale`. With None it has no length."""

    space: AbstractManifold
    scale: float | None

    @classmethod
    def apart(cls, space: AbstractManifold, points: NDArray[np.floating]) -> "Extended":
        """Scale time so that, as far as the data allow, near points are at one time."""
        extent, times = np.ptp(space.embed(points[:, :-1]), axis=0).max(), points[:, -1]
        return cls(space, float(extent / 4 if np.all(times == np.round(times)) else 3 * extent / np.ptp(times)))

    def distance(self, a: Any, b: Any) -> Any:
        across = self.space.distance(a[..., :-1], b[..., :-1])
        return namespace(a, b).hypot(across, (self.scale or 0) * (a[..., -1] - b[..., -1]))

    def embed(self, points: Any) -> Any:
        last = [] if self.scale is None else [self.scale * points[..., -1:]]
        return namespace(points).concatenate([self.space.embed(points[..., :-1]), *last], axis=-1)


def directions(points: Any) -> Any:
    """Return the unit vectors of longitudes and latitudes."""
    xp = namespace(points)
    longitude, latitude = xp.deg2rad(points[..., 0]), xp.deg2rad(points[..., 1])
    return xp.stack([xp.cos(latitude) * xp.cos(longitude), xp.cos(latitude) * xp.sin(longitude), xp.sin(latitude)], -1)


def coordinates(vectors: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return, on the host, the longitudes and latitudes of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return canonical(np.rad2deg(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1)))


def canonical(points: NDArray[np.floating], west: float = -180.0) -> NDArray[np.floating]:
    """Give each place on the sphere one pair of numbers, to nine decimals, with its longitude east of `west`.

    Any further coordinates, such as a depth, stay as they are.
    """
    latitude = points[..., 1].round(9)
    longitude = ((points[..., 0].round(9) - west) % 360 + west).round(9)
    pairs = np.stack([np.where(np.abs(latitude) == 90, 0 * longitude, longitude), latitude], axis=-1)
    return np.concatenate([pairs, points[..., 2:]], axis=-1) + 0.0


def western_edge(points: NDArray[np.floating]) -> float:
    """Return where to cut the longitudes: at −180, or at 0 for a region that straddles the date line."""
    spans = [np.ptp(canonical(points, west)[:, 0]) for west in (-180, 0)]
    return 0.0 if spans[1] < min(spans[0] - 1, 270) else -180.0


def _length(vectors: Any) -> Any:
    """Return the Euclidean norm, with a derivative of zero at zero."""
    xp = namespace(vectors)
    square = xp.sum(vectors**2, axis=-1)
    return xp.where(square == 0, 0, xp.sqrt(xp.where(square == 0, 1, square)))
