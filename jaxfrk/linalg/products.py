"""Matrix products at full precision."""

import functools

import jax
import jax.numpy as jnp

# GPUs and TPUs default to fewer bits than a Cholesky factorisation survives.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
