"""For each paper: from the results of its studies to its figures beside ours, and whether its claims held."""

from collections.abc import Callable

from . import edmd, hgnp, koopman, spectral, spline
from .evidence import Evidence
from .findings import Findings

JUDGES: dict[str, Callable[[dict[str, Evidence]], Findings]] = {
    "edmd": edmd.judge,
    "hgnp": hgnp.judge,
    "koopman": koopman.judge,
    "spectral": spectral.judge,
    "spline": spline.judge,
}

__all__ = ["JUDGES", "Evidence"]
