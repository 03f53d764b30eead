import csv
import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from analysis import Palette, Report, as_latex, as_markdown, cautions, render_comparison
from analysis.plots.rankings import before_finetuning
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.snapshot import Snapshot
from prunetune.views import study_data, write_views
from search_spaces.reading.study_file import read_study
from search_spaces.records.facts import StudyFacts
from tests.support.helpers import small_study
from tests.support.synthetic import Rows
from trainables.outcome import FINETUNING, Epoch

ODD = ["<b>x</b>", "=1+1", "50%_a", "_$\\frac$|[x]"]


def odd_study():
    rows = Rows().add("dense", 0.9, 0.9, None)
    for label in ODD:
        rows.add(label, 0.5, 0.5).add(label, 0.5, None)
    return rows.study(ODD[0], classes=ODD, notes=ODD, hardware={ODD[0]: ODD[0]})


def test_names_stay_text_in_the_pages_the_figures_and_the_csv_files(tmp_path):
    (tmp_path / "figures").mkdir()
    for name in ("widths-0.9.svg", "my-own.svg"):
        (tmp_path / "figures" / name).touch()
    write_views(study := odd_study(), StudyFolder(tmp_path), in_full=True)
    for page in (
        (tmp_path / "report.html").read_text("utf-8"),
        render_comparison({ODD[0]: study, "b": study}),
    ):
        assert "<b>" not in page and "&lt;b&gt;x&lt;/b&gt;" in page
        assert not re.search(r"(src|href)=.(?!data:|#)", page)
    drawn = "".join(ElementTree.parse(tmp_path / "figures/accuracy-size.svg").getroot().itertext())
    assert all(label in drawn for label in ODD)
    assert (tmp_path / "figures/accuracy-size.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "figures/my-own.svg").exists() and not (tmp_path / "figures/widths-0.9.svg").exists()
    for name in ("trials.csv", "leaderboard.csv"):
        with (tmp_path / name).open() as file:
            assert {line["method"] for line in csv.DictReader(file)} == {"dense", *ODD, "'=1+1"} - {"=1+1"}


def test_names_stay_text_in_latex_and_markdown():
    latex, markdown = as_latex(odd_study()), as_markdown(odd_study())
    for escaped in (
        r"\textless{}b\textgreater{}x",
        r"50\%\_a",
        r"\_\$\textbackslash{}frac\$\textbar{}{[}x{]}",
    ):
        assert escaped in latex
    assert r"\<b\>x" in markdown and r"50%\_a" in markdown
    assert len({len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines()}) == 1


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (Rows(), "No trial has finished"),
        (Rows().add("a", 0.5, None), "1 failed"),
        (Rows().add("dense", 0.5, 0.5, None), "The dense model has"),
        (Rows().add("a", 0.5, 0.5, None, 1.3), "has not finished"),
    ],
)
def test_a_study_with_little_to_show_still_has_a_report(rows, words):
    study = rows.study(finished=False)
    assert words in Report(study).page() and "a has not finished" in render_comparison({"a": study})
    assert as_latex(study).startswith(r"\begin{tabular}")


def test_only_a_study_that_fine_tunes_shows_before_and_after(tmp_path):
    rows = Rows().add("l1", 0.5, 0.5)
    snapshot = Snapshot(StudyFolder(tmp_path), read_study(small_study(methods=["l1"])), rows, StudyFacts())
    for segment, shown in (("training", False), (FINETUNING, True)):
        rows[0].outcome.history = [Epoch(segment, 1, 1, 0.1, 0.5, 1)]
        assert bool(list(before_finetuning(study_data(snapshot), Palette(["l1"])))) == shown


def test_a_comparison_warns_of_other_data_and_other_dense_models():
    def said(**other):
        rows, facts = Rows().add("l1", 0.5, 0.5), {"contents": {"data": "x"}, "dense": "x"}
        return " ".join(cautions({"a": rows.study(**facts), "b": rows.study(**facts | other)}))

    assert (
        said() == ""
        and "The data" in said(contents={"data": "y"})
        and "The dense models differ" in said(dense="y")
    )


def test_a_method_as_published_stands_beside_its_best_with_our_additions():
    rows = Rows().add("dense", 0.9, 0.9, None).add("spline", 0.2, 0.125).add("spline", 0.8, 0.75)
    study = replace(rows.study(), additions={2: ["refit", "optimal widths"]})
    page = Report(study, in_full=False).page()
    cells = re.findall(r"<td.*?>(.*?)</td>", page.partition('id="gains"')[2].partition("</table>")[0])
    assert cells[3:8] == ["12.50", "75.00", "+62.50", "+60.00", "refit, optimal widths"]
    assert "our additions to the published method: refit, optimal widths" in page
    assert "refit, optimal widths" in as_markdown(study) and "additions" not in as_markdown(rows.study())
