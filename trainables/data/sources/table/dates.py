"""A column of dates, as seconds since 1970."""

import re
import warnings

import numpy as np

DATE = re.compile(
    r"\d{4}[-/.]\d\d?([-/.]\d|$)|\d\d?[-/. ](\d\d?|\w{3,9})[-/. ]\d\d(\d\d)?\b|\w{3,9} \d\d?, \d{4}"
)


def readings_of(dates: list[str]) -> list[np.ndarray]:
    """The dates' seconds in each way that reads them all. 01/02/2024 has two, and an empty cell is NaN."""
    import pandas  # It is slow to import.

    def read(form: str, day_first: bool = False) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            moments = pandas.to_datetime(dates, format=form, dayfirst=day_first, utc=True, errors="coerce")
        seconds = (moments.to_numpy("datetime64[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return np.where((moments.year == 1) & (form == "mixed"), np.nan, seconds)  # Jan-05 shows no year.

    def all_begin_with(pattern: str) -> bool:
        return all(re.match(pattern, cell) for cell in dates if cell)

    if all_begin_with(r"\d{4}"):
        found = [read("ISO8601")]
    else:  # pandas turns a date round if it has to, so each order must first be shown to fit them all.
        orders = {False: r"[^\W\d]|(0?\d|1[012])\D", True: r"\d\d?\W+([^\W\d]|(0?\d|1[012])\D)"}
        found = [read("mixed", day_first) for day_first, start in orders.items() if all_begin_with(start)]
        found += [read("%y-%m-%d")] if all_begin_with(r"\d\d-\d\d-\d\d$") else []
    return [each for each in found if np.isnan(each).sum() == dates.count("")]
