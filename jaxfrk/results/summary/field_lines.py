"""The lines of a summary that describe the fitted fields and the nugget, in the user's own units."""

import contextlib

import numpy as np
from scipy.special import ndtri

from jaxfrk.encoding.frame import Frame
from jaxfrk.encoding.times import NUMBERS
from jaxfrk.errors import JaxfrkError
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.geometry.manifolds import Sphere
from jaxfrk.io.systems import east_first, is_north_first, unit_of
from jaxfrk.results.summary.field import CORRELATION, Extent, fields, nugget
from jaxfrk.results.summary.field_errors import log_errors

_MOST_SCALED = 2000  # rows, for the range of a local scale


def describe_fields(outcome: Outcome) -> tuple[dict[str, str], list[float]]:
    """Return the lines by their headings, and the variances whose roots they show. Use the fit's precision."""
    frame = outcome.frame
    if not (found := {name: (x, x.extent(min(len(frame.coords), 2))) for name, x in fields(outcome)}):
        return {}, []
    errors = log_errors(outcome, {name: each for name, each in found.items() if not name.startswith(" ")})
    facts = {
        name: _extent(extent, frame) + _intervals(extent, errors.get(name), frame)
        for name, (_, extent) in found.items()
    }
    first = "east" if frame.manifold.spherical else east_first(frame.coords)[0]
    facts[""] = f"(At the range the correlation is {CORRELATION}." + f" It is in the units of {first}." * (
        not _unit(frame)
    )
    facts[""] += f" Angles turn anticlockwise from {first}." * (len(frame.coords) > 1) + ")"
    variances = [extent.sd**2 for _, extent in found.values()]
    if not outcome.variables and (variance := nugget(outcome)):
        facts["Nugget"], variances = f"sd {_rounded(variance**0.5)}", [*variances, variance]
    if (local := outcome.estimate.model.local) is not None:
        places = np.asarray(outcome.data.places)
        low, high = np.sqrt(np.quantile(local(places[:: 1 + len(places) // _MOST_SCALED]).factor, [0.05, 0.95]))
        facts["Local scale"] = f"from {low:.2f} to {high:.2f} times the stationary errors, at nine sites in ten"
    return facts, variances


def _ranges(found: Extent, frame: Frame) -> list[tuple[str, float, str]]:
    """Return the name, the length and the unit of the range on the map, and of each further one."""
    unit = _unit(frame)
    further = [(name, 1.0, "" if frame.manifold.spherical else unit) for name in frame.coords[2:]]
    if (clock := frame.clock) is not None:
        further.append((clock.column, clock.step, "" if clock.kind == NUMBERS else " days"))
    lengths = zip(further, found.further, strict=False)
    return [("range", found.range, unit), *((f"range in {name}", x * step, own) for (name, step, own), x in lengths)]


def _extent(found: Extent, frame: Frame) -> str:
    along, *further = (f"{name} {_length(value, unit)}" for name, value, unit in _ranges(found, frame))
    if round(found.ratio, 1) > 1:
        angle = round(90 - found.direction if is_north_first(frame.coords) else found.direction) % 180
        along += f" at {angle}° (bearing {(90 - angle) % 180}°), {_length(found.range / found.ratio, _unit(frame))}"
        along += f" across; anisotropy ratio {found.ratio:.1f}"
    return "; ".join([f"sd {_rounded(found.sd)}", along, *further])


def _intervals(found: Extent, errors: np.ndarray | None, frame: Frame) -> str:
    """Return a further line with the 95% intervals, given the standard errors of the logs."""
    if errors is None:
        return ""
    figures = zip(
        [("sd", found.sd, ""), *_ranges(found, frame)], np.exp(ndtri(0.975) * errors.clip(max=10)), strict=False
    )
    parts = [
        f"{name} {_rounded(value / factor)} to {_length(value * factor, unit)}"
        for (name, value, unit), factor in figures
        if 0 < value * factor < np.inf
    ]
    return f"\n95% intervals: {'; '.join(parts)}" if parts else ""


def _length(value: float, unit: str) -> str:
    return f"{_rounded(value)}{unit}" if np.isfinite(value) else "beyond the data"


def _unit(frame: Frame) -> str:
    if frame.manifold.spherical:
        return " km" if frame.manifold == Sphere() else ""
    if frame.reference is None or not frame.reference.known or frame.reference.geographic:
        return ""
    with contextlib.suppress(JaxfrkError):  # without pyproj
        return {1.0: " m", 1e3: " km"}.get(unit_of(frame.reference.name), "")
    return ""


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"
