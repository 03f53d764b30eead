"""From the results table to statistics, plots and a report.

Imports here are relative: `prunetune` loads this package under a private name, because users often have an
`analysis.py` of their own. It reaches the package only through the names in this file.
"""
# ruff: noqa: F401

from .choosing import ExportLimits, choose
from .diagnostics.pictures import draw_diagnostics
from .papers import edmd, hgnp, koopman, spectral, spline
from .papers.judging import Evidence
from .plots.style import Palette
from .report.findings import finding, title_of
from .report.pages import Report, cautions, render_comparison
from .report.sweep_page import SweepReport
from .report.tables import as_latex, as_markdown
from .study_data import StudyData

# For each paper, the function that turns the evidence of its studies into findings.
JUDGES = {
    "edmd": edmd.judge,
    "hgnp": hgnp.judge,
    "koopman": koopman.judge,
    "spectral": spectral.judge,
    "spline": spline.judge,
}
