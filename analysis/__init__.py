"""From the results table to statistics, plots and a report.

Imports here are relative: the front door loads this package under a private name, because users often have
an `analysis.py` of their own.
"""

from .choosing import ExportLimits, choose
from .diagnostics.pictures import draw_diagnostics
from .papers.judges import JUDGES, Evidence
from .plots.style import Palette
from .report.comparison import cautions, render_comparison
from .report.study_page import Report
from .report.tables import as_latex, as_markdown
from .study_data import StudyData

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
