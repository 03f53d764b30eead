from analysis import Report
from tests.support.browser import browser_page
from tests.support.synthetic import large_study


def test_a_report_of_5000_trials_stays_light_sorts_and_fits_a_phone(tmp_path):
    (file := tmp_path / "report.html").write_text(Report(large_study(5000)).page(), "utf-8")
    assert file.stat().st_size < 2_000_000
    with browser_page(file.as_uri()) as page:
        page.goto(file.as_uri())
        assert page.locator("h2").first.inner_text() == "Which model to use"
        assert page.locator("*").count() < 3000
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")

        def column(number):
            return page.locator(f"#costs tbody td:nth-child({number})").all_inner_texts()

        page.locator("#costs").get_by_role("button", name="Parameters").click()
        assert column(4) == ["100"] * 4 + ["500"] * 4 + ["1.00 k"]  # By value, not as text.
        page.keyboard.press("Enter")
        assert column(2)[0] == "dense"
        page.locator("#costs").get_by_role("button", name="Budget").click()
        assert column(1)[0] == "0.1" and column(1)[-1] == ""

        assert page.locator("#ranking").bounding_box()["width"] < 1280
        page.set_viewport_size({"width": 360, "height": 700})
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        accuracy = page.locator("#ranking tbody td:nth-child(4)").first.bounding_box()
        assert accuracy["x"] + accuracy["width"] < 360
        assert page.troubles == page.refused == []
