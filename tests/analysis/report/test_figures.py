"""What the figures show, and how a browser draws them."""

import io
import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from PIL import Image

from analysis import Palette, Report, SweepReport, as_markdown
from analysis.plots.rankings import rankings
from analysis.plots.settings import against_own_settings
from prunetune.views import study_data
from search_spaces.reading.sweep_of import read_sweep
from search_spaces.sections.metrics import ACCURACY, BALANCED_ACCURACY, METRICS
from tests.support.browser import browser_page
from tests.support.helpers import exhaustive_unless, small_study
from tests.support.synthetic import Rows, as_snapshot, swept_facts, swept_rows
from trainables.outcome import FINETUNING, Epoch, Outcome

LONG = "a rather long label for spline, of its own"
# An SVG file's size, and each text's words and corners. A text's box is taller than its letters.
OUTLINES = """() => {
    const all = document.querySelector("svg").getBoundingClientRect();
    return [all.width, all.height, [...document.querySelectorAll("text")].map(text => {
        const {x, y, width, height} = text.getBBox(), placed = text.getScreenCTM();
        const corners = [[0, .15], [1, .15], [1, .9], [0, .9], [0, .15]]
            .map(([a, b]) => new DOMPoint(x + a * width, y + b * height).matrixTransform(placed));
        return [text.textContent, corners.map(each => [each.x - all.left, each.y - all.top])];
    })];
}"""


def searched_study(folder, metric=ACCURACY):
    rows = Rows(metric).add("dense", 0.9, [0.9, 0.91], None)
    rows.add("hgnp", 0.8, [0.80, 0.82], values={"mu": 0.001, "bound": 0.5})
    rows.add("spectral", 0.85, [0.84, 0.86], values={"percentile": None})
    rows[-2].outcome.solved = {"percentile": 38.5}
    rows.add("l1", 0.7, [0.3, 0.31]).add("koopman", 0.6, [0.87, 0.88], values={"epoch": 3})
    rows.add("hgnp", 0, None, values={"mu": 0.1, "bound": 7}).add(
        "hgnp", 0, None, values={"mu": 1e-4, "bound": 2}
    )
    rows[-1].outcome = Outcome("stopped", history=[Epoch(FINETUNING, 1, 4, 1.0, 0.75, 0)])
    study = small_study(methods=["hgnp", "spectral", "l1", "koopman"], budgets=[0.5])
    return study_data(as_snapshot(rows, folder, study, searched={"hgnp": {"mu": True, "bound": True}}))


def swept_study(folder, metric=ACCURACY):
    generator, rows, facts = np.random.default_rng(0), Rows(metric).add("dense", 0.9, [0.9] * 2, None), {}
    for label, grids, budget in (
        (LONG, {"rho": (0.0001, 0.00012, 0.05, 0.06, 0.4)}, 0.5),
        ("edmd", {"dictionary_size": (1025, 1100, 2000, 8192), "rank": (2, 10, 50, 256)}, None),
        ("spectral", {"percentile": (20, 40, 60, 90, 95)}, None),
        ("own", {"norm": ("largest_weight", "euclidean_rows", "sum"), "signed": (False, True)}, 0.5),
    ):
        val = generator.uniform(0.5, 0.9, (np.prod([*map(len, grids.values())]), 2))
        val *= 1 if metric.percent else 5e7
        val[-1] = np.nan if label == "edmd" else val[-1]
        swept_rows(label, grids, val, budget=budget, rows=rows)
        facts[label] = swept_facts(grids, log=label == LONG)
    methods = {LONG: {"method": "spline"}, "edmd": {}, "spectral": {}, "own": {"method": "own.py:Own"}}
    study = study_data(
        as_snapshot(rows, folder, read_sweep(small_study(methods=methods), (), (), False), swept=facts)
    )
    return replace(study, finetuned=set(study.trials["trial"]))


def drawn(picture):
    picture.draw(figure := Figure())
    return figure.axes[0]


def test_the_first_figure_ranks_each_kind_and_gives_the_gaps(tmp_path):
    report = Report(study := searched_study(tmp_path))
    assert report.pictures[0].name == "ranking-0.5"
    axes = drawn(next(rankings(study, Palette(study.labels))))
    names, gaps = ([each.get_text() for each in side.get_yticklabels()] for side in (axes, *axes.child_axes))
    assert [*zip(names, gaps, strict=True)] == [
        ("spectral", "leads"),
        ("hgnp", "−4.00"),
        ("l1", "−54.50"),
        ("koopman", "leads"),
    ]


def test_wide_intervals_do_not_squeeze_the_ranking():
    study = Rows().add("spline", 0.9, [0.95, 0.7]).add("l1", 0.8, [0.7, 0.9]).study()
    low, high = drawn(next(rankings(study, Palette(study.labels)))).get_xlim()
    assert 0.75 < low < 0.8 and 0.825 < high < 0.87


def test_a_winners_own_settings_are_in_its_card_and_the_leaderboards(tmp_path):
    page = Report(study := searched_study(tmp_path)).page()
    card, board = page.partition('class="card"')[2].partition("</div>")[0], page.partition('id="ranking"')[2]
    assert "percentile 38.5" in card and "percentile 38.5" in board.partition("</table>")[0]
    assert "mu 0.001, bound 0.5" in as_markdown(study) and "epoch 3" in set(study.leaderboard["settings"])
    commands = re.findall(r"prunetune sweep .*--out sweep", re.sub("</?span.*?>", "", page))
    assert commands == [
        f"prunetune sweep study.yaml --method {x} --out sweep" for x in ("hgnp", "spectral", "koopman")
    ]


def test_a_methods_figures_have_its_stopped_and_failed_trials_too(tmp_path):
    study = searched_study(tmp_path)
    mu, _, pair = map(drawn, against_own_settings(study, Palette(study.labels), "hgnp"))
    marks = {tuple(point) for line in mu.lines for point in line.get_xydata()}
    assert marks == {(0.001, 0.8), (1e-4, 0.75), (0.1, mu.get_ylim()[0])}
    assert {tuple(point) for line in pair.lines for point in line.get_xydata()} == {
        (0.001, 0.5),
        (1e-4, 2),
        (0.1, 7),
    }


@pytest.mark.parametrize(
    "metric",
    [METRICS["regression"]["rmse"], exhaustive_unless(False, BALANCED_ACCURACY)],
    ids=["rmse", "share"],
)
def test_no_label_is_cut_off_or_overlaps_another(tmp_path, metric):
    pictures = (
        Report(searched_study(tmp_path, metric)).pictures
        + SweepReport(swept_study(tmp_path, metric)).pictures
    )
    faults = []
    with browser_page("about:") as page:
        for picture in [*pictures, *(each.narrow for each in pictures if each.narrow)]:
            page.set_content(picture.svg[picture.svg.index("<svg") :])
            *size, texts = page.evaluate(OUTLINES)
            outlines = [(words, Path(corners)) for words, corners in texts if words.strip()]
            assert len(outlines) > 5
            for words, outline in outlines:
                if (outline.vertices < 0).any() or (outline.vertices > size).any():
                    faults.append((picture.name, words))
            for (words, outline), (other_words, other) in itertools.combinations(outlines, 2):
                if outline.intersects_path(other):
                    faults.append((picture.name, words, other_words))
    assert faults == []


def test_a_sweeps_report_fits_a_phone_and_turns_dark_with_its_figures(tmp_path):
    (file := tmp_path / "report.html").write_text(SweepReport(swept_study(tmp_path)).page(), "utf-8")

    def brightness(element):
        return np.asarray(Image.open(io.BytesIO(element.screenshot())).convert("L"))

    with browser_page(file.as_uri(), width=360) as page:
        page.emulate_media(color_scheme="dark")
        page.goto(file.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert (
            page.evaluate(
                "Math.max(...[...document.querySelectorAll('.scroll, html')].map(x => x.scrollWidth))"
            )
            <= 360
        )
        for element in (page.locator("h1"), page.locator("img").first):
            assert np.median(shades := brightness(element)) < 30 and shades.max() > 200
        box = page.locator("img").first.bounding_box()
        assert box["height"] > box["width"] and page.troubles == []  # The panels are stacked.
