"""From the results table to a leaderboard, plots and a report.

Imports here are relative: the front door loads this package under a private name, because users often have
an `analysis.py` of their own.
"""

from .diagnostics import draw_diagnostics, illustrate
from .leaderboard import leaderboard
from .papers import JUDGES, Evidence
from .report import render_report

__all__ = ["JUDGES", "Evidence", "draw_diagnostics", "illustrate", "leaderboard", "render_report"]
