"""A field with any kernel, as one term of a NumPyro model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.engines.neighbours.chain import coloured, earlier_points, regressed_errors
from jaxfrk.engines.neighbours.covariance import Covariance, Rows
from jaxfrk.inference.sampling.hyperpriors import standard_normal
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.linalg.arrays import is_traced, without_gradient
from jaxfrk.models.noise import Noise


def latent(name: str, kernel: Kernel, coords: ArrayLike, *, neighbours: int = 23) -> Float[Array, " n"]:
    """Sample a field inside a NumPyro model, and return its values at n × d coordinates.

    Its one site is the standard normal `name.whitened`, with a value for each point. To sample the kernel's parameters
    too, draw them first and build the kernel from them.

    Args:
        name: The prefix of its sample site.
        kernel: The covariance of the field.
        coords: Where to evaluate it. Neighbours are the nearest in these units, so give the axes like scales.
        neighbours: How many earlier points each is conditioned on. With n − 1 the field is exact.
    """
    points = jnp.asarray(coords) * 1.0 if is_traced(coords) else np.asarray(coords, jnp.result_type(float))
    if not isinstance(kernel, Kernel) or points.ndim != 2 or not len(points) or neighbours < 1:
        raise ValueError("`latent` needs a `Kernel`, coordinates with one row for each point, and a neighbour or more.")
    with jax.ensure_compile_time_eval():  # so that a sampler does not search again for every gradient
        places = without_gradient(points - points.min(axis=0)[None])
        order, index = earlier_points([places / (places.max() + 1e-30)], neighbours)
    n, dtype = len(points), points.dtype
    rows = Rows(points, np.zeros(n, dtype), np.zeros(n, dtype), np.arange(n, dtype=np.int32))
    no_sites, covariance = jax.tree.map(lambda array: array[:0], rows), Covariance.of(kernel, Noise(), dtype)
    errors = regressed_errors(covariance, no_sites, np.zeros((n, 0), np.int32), rows, order, index)
    return coloured(errors, standard_normal(f"{name}.whitened", n).astype(dtype)[:, None])[:, 0]
