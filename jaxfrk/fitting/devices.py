"""Where the arithmetic runs."""

import contextlib
import numbers
import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax

from jaxfrk.encoding.columns import check_choice
from jaxfrk.errors import JaxfrkError
from jaxfrk.linalg.sharding import sharded

Devices: TypeAlias = str | int | Sequence[Any] | None

_PLATFORMS = {"cpu": "", "gpu": "cuda", "cuda": "cuda", "tpu": "tpu"}  # and the extra that installs each


def on_devices(devices: Devices) -> contextlib.AbstractContextManager[Any]:
    """Return a context that uses the devices that the option `devices` names."""
    return contextlib.nullcontext() if devices is None else sharded(_find(devices))


def _find(devices: str | int | Sequence[Any]) -> list[Any]:
    if isinstance(devices, numbers.Integral) or (isinstance(devices, str) and devices.isdecimal()):
        return _chosen(jax.devices(), range(int(devices)), devices)
    if not isinstance(devices, str):
        if not (isinstance(devices, Sequence) and devices and all(isinstance(each, jax.Device) for each in devices)):
            raise JaxfrkError(f"`devices` takes a name such as 'gpu', a number or a list of devices; got {devices!r}.")
        return list(devices)
    platform, colon, place = devices.partition(":")
    check_choice("device", devices if colon and not place.isdecimal() else platform, [*_PLATFORMS, "all", "cluster"])
    if platform == "cluster":
        _join_cluster()
    try:
        found = jax.devices(platform if platform in _PLATFORMS else None)
    except RuntimeError:
        raise JaxfrkError(
            f"JAX finds no {platform} device here. Install its backend with `pip install"
            f" 'jaxfrk[{_PLATFORMS.get(platform)}]'` and check the driver, or leave `devices` out."
        ) from None
    return _chosen(found, [int(place)], devices) if colon else found


def _chosen(found: list[Any], places: Sequence[int], asked: object) -> list[Any]:
    if not places or max(places) >= len(found):
        raise JaxfrkError(f"devices={asked!r} cannot be met: JAX finds {len(found)}, on the {found[0].platform}.")
    return [found[place] for place in places]


def _join_cluster() -> None:
    if jax.distributed.is_initialized():
        return
    try:
        count, place = (int(text) if (text := os.getenv(f"JAX_{x}")) else None for x in ("NUM_PROCESSES", "PROCESS_ID"))
        jax.distributed.initialize(num_processes=count, process_id=place)
    except (RuntimeError, ValueError) as error:
        raise JaxfrkError(
            f"Cannot join the cluster: {str(error).rstrip('.')}. Outside Slurm, MPI, Kubernetes or a TPU pod, set"
            " JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID."
        ) from None
