"""From the results table to statistics, plots and a report.

Imports here are relative: the front door loads this package under a private name, because users often have
an `analysis.py` of their own.
"""

from .choosing import ExportLimits, choose
from .comparison import cautions, render_comparison
from .diagnostics import draw_diagnostics
from .papers import JUDGES, Evidence
from .report import Report
from .study_data import StudyData
from .style import Palette
from .tables import as_latex, as_markdown

__all__ = [
    "JUDGES",
    "Evidence",
    "ExportLimits",
    "Palette",
    "Report",
    "StudyData",
    "as_latex",
    "as_markdown",
    "cautions",
    "choose",
    "draw_diagnostics",
    "render_comparison",
]
