"""The page in headless Chromium, and users' text in it."""

import csv
import os
import shutil

import pandas as pd
import pytest

import mlsel
from mlsel.report.page import _with_code
from tests.support import otters

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HOSTILE = ["=1+1", "<script>window.ran = 1</script>", "$x^{`"]


@pytest.fixture(scope="module")
def visit():
    if not CHROMIUM and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    def open_page(path, width=1200):
        page, faults = browser.new_page(viewport={"width": width, "height": 800}), []
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on(
            "request", lambda r: r.url.startswith(("data:", path.as_uri())) or faults.append(r.url)
        )
        page.goto(path.as_uri())
        return page, faults

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM)
        yield open_page


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    keys = otters(optional=["group"]) | {"title": HOSTILE[1], "stages": {"@SUM(1)": [1, 5]}}
    keys["population"]["areas"] = HOSTILE
    for name in ("carcasses", "counts"):
        rows = pd.read_csv(keys[name]["file"]).query("area <= 3")
        keys[name] = rows.assign(area=[HOSTILE[area - 1] for area in rows["area"]])
    return mlsel.run(keys, tmp_path_factory.mktemp("hostile"), jobs=1).folder


@pytest.mark.system
def test_the_page_is_quiet_offline_and_sorts(visit, two_stage):
    page, faults = visit(two_stage.folder / "report.html")
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") > 10
    for descending in (False, True):
        page.get_by_role("button", name="K", exact=False).nth(1).click()
        shown = list(map(int, page.locator("#model-table td:nth-child(5)").all_text_contents()))
        assert shown == sorted(two_stage.models["k"][:200], reverse=descending)
    assert faults == []


@pytest.mark.system
def test_the_first_screen_has_the_headlines_and_any_caution(visit, two_stage):
    page, _ = visit(two_stage.folder / "report.html")
    assert page.locator("#headlines li").all_text_contents() == two_stage._presenter.headlines()
    assert page.locator("#cautions summary").count() == bool(two_stage.cautions)
    for part in page.locator("#headlines, #cautions").all():
        assert part.evaluate("own => own.getBoundingClientRect().bottom") < 800
    assert not page.locator("#findings").is_visible()


@pytest.mark.system
def test_detail_unfolds_while_the_page_prints(visit, two_stage):
    page, _ = visit(two_stage.folder / "report.html")
    folded = page.locator("details:not([open])")
    before = folded.count()
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert folded.count() == 0 < before
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert folded.count() == before


@pytest.mark.system
def test_the_page_fits_a_phone(visit, two_stage):
    page, _ = visit(two_stage.folder / "report.html", 390)
    assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.system
def test_users_text_stays_text_in_the_page(visit, hostile):
    page, faults = visit(hostile / "report.html")
    assert (page.evaluate("window.ran"), faults) == (None, [])
    assert page.locator("h1").text_content() == HOSTILE[1]


def test_no_cell_is_a_formula(hostile):
    cells = {
        cell
        for path in hostile.glob("*.csv")
        for row in csv.reader(path.read_text().splitlines())
        for cell in row
    }
    assert {"'=1+1", "'@SUM(1)"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]


def test_ages_with_no_carcass_are_marked(two_stage):
    oldest = pd.read_csv(otters()["carcasses"]["file"])["age"].max()
    survival = two_stage.survival
    assert oldest < 20
    assert survival["extrapolated"].equals(survival["age"] > oldest)


def test_a_key_in_a_sentence_is_set_as_code():
    assert _with_code("Raise `max_k` for <b>") == "Raise <code>max_k</code> for &lt;b&gt;"
