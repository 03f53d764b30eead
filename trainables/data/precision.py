"""Whether numbers survive float32, or must be standardised before they are rounded to it."""

import numpy as np

_TOLERATED = 3e-5  # The rounding error that does no harm, as a share of the numbers' range.


def float_type_for(values: np.ndarray) -> type:
    """float64 for numbers that lie so far from 0, beside their range, that float32 would blur them.

    Unix times are such numbers. Each column of a matrix counts by itself, and NaN is passed over.
    """
    if values.dtype.itemsize < 4 or values.dtype == np.float32 or not values.size:
        return np.float32
    for column in values.T if values.ndim == 2 else [values.ravel()]:
        low, high = float(np.fmin.reduce(column)), float(np.fmax.reduce(column))
        if max(abs(low), abs(high)) > 2 * (high - low) > 0:  # Otherwise standardising gains no digit.
            error = np.fmax.reduce(np.abs(column.astype(np.float32).astype(np.float64) - column))
            if error >= 1 or error > _TOLERATED * (high - low):
                return np.float64
    return np.float32
