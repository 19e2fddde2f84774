"""Padding a fit to one of a few shapes, so that other rows and covariates need no other program."""

from typing import Any

import numpy as np

from jaxfrk.linalg.arrays import ladder, resized
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data, padded_columns

_FEWEST_ROWS, _FINER, _LONGEST_STEP = 512, 4096, 2**15


def padded_rows(data: Data) -> int:
    """Round the length of point data up: to a power of two, and beyond a few thousand to three quarters of one too."""
    top = ladder(rows := max(len(data.response), len(data.coords)), _FEWEST_ROWS)
    return rows + -rows % (top if top <= _FINER else min(top // 4, _LONGEST_STEP))


def with_columns(model: Any, count: int) -> Any:
    """Pad a model's β with zeros, or undo that."""
    return replaced(model, beta=resized(np.asarray(model.beta), count))


def padded(model: Any, data: Data) -> tuple[Any, Data]:
    """Add masked rows, and covariates that are zero."""
    count = padded_columns(len(model.beta))
    return with_columns(model, count), data.padded(padded_rows(data)).with_columns(count)
