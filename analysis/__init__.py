"""From the results table to a leaderboard, plots and a report.

Imports here are relative: the front door loads this package under a private name, because users often have
an `analysis.py` of their own.
"""

from .leaderboard import leaderboard
from .report import render_report

__all__ = ["leaderboard", "render_report"]
