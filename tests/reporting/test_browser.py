"""The page in Chromium, which is let reach no host."""

import shutil
from itertools import product

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import hugetab
from helpers import report
from hugetab import simulation

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on PATH")
NASTY = "</script><img src=x onerror=alert(1)>"
LABELS = {"age": NASTY, "sex": "WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW", "marital": "婚姻状況と世帯の種類について"}
BOXES = "all => all.map(one => one.getBoundingClientRect()).map(box => [box.x, box.y, box.right, box.bottom])"
ALONG_LINES = """() => [...document.querySelectorAll(".network a:not([hidden]) polyline")].map(line => ({
    edge: line.parentNode.dataset.edge,
    points: Array.from({length: 41}, (_, k) => line.getPointAtLength(line.getTotalLength() * (k + 0.3) / 41))
        .map(point => point.matrixTransform(line.getScreenCTM())).map(point => [point.x, point.y])}))"""
CLICK_EACH = """() => [...document.querySelectorAll(".network a:not([hidden]) polyline")].slice(0, 60).map(line => {
    const middle = line.getPointAtLength(line.getTotalLength() / 2).matrixTransform(line.getScreenCTM());
    const network = line.closest(".network");
    network.dispatchEvent(new PointerEvent("click", {clientX: middle.x, clientY: middle.y, pointerType: "mouse"}));
    return [line.parentNode.dataset.edge, network.querySelector(".chosen").dataset.edge]})"""


@pytest.fixture(scope="module")
def browser():
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic", "--no-proxy-server"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture(scope="module", params=[5, 70, 500])
def url(request, tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("page"), simulation.census(request.param, 2)
    truth.rows(1500, 0).to_pandas().to_parquet(folder / "t.parquet")
    variables = {name: {"label": LABELS.get(name)} for name in truth.domain.names}
    tree = list({edge[1]: truth.domain.named(edge) for edge in truth.edges}.values())
    report(folder, {"input": "t.parquet", "variables": variables, "steps": [{"fit": {"model": tree}}]})
    assert (folder / "results/report.html").stat().st_size < 2e6
    return (folder / "results/report.html").as_uri()


@pytest.fixture
def page(browser, url):
    page, faults = browser.new_page(), []
    for event in ("pageerror", "console", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
    page.goto(url)
    yield page
    page.close()
    assert not faults


def test_no_label_overlaps_another_or_leaves_its_box(page):
    boxes = np.array(page.eval_on_selector_all(".node", BOXES))
    overlap = (boxes[:, None, :2] < boxes[:, 2:]).all(axis=2) & (boxes[:, None, 2:] > boxes[:, :2]).all(axis=2)
    assert overlap.sum() == len(boxes)
    assert boxes == pytest.approx(np.array(page.eval_on_selector_all(".node rect", BOXES)), abs=1)
    assert page.locator(".matrix").count() == (len(boxes) > 5)


def test_one_can_filter_find_and_open_an_edge_by_keyboard_or_mouse(page):
    rows, lines = page.locator(".edges > details:visible"), page.locator(".network a:not([hidden])")
    page.focus("input[type=range]")
    page.keyboard.press("Home")
    page.keyboard.press("ArrowRight")
    assert rows.count() == lines.count() == 2
    page.keyboard.press("End")
    page.keyboard.press("Shift+Tab")
    page.keyboard.insert_text("ONERROR")
    assert page.locator(".found title").text_content() == NASTY
    assert rows.count() and all(NASTY in text for text in rows.locator("summary").all_inner_texts())
    page.focus("input[type=range]")
    page.keyboard.press("Home")
    assert rows.count() == lines.count() == 1 and NASTY in rows.locator("summary").inner_text()
    page.evaluate(CLICK_EACH)
    assert page.locator(".edges details[open] table").is_visible()
    assert NASTY in page.locator(".edges details[open] .caption").inner_text()
    page.keyboard.press("Enter")
    assert not page.locator(".edges details[open]").count()


def test_no_line_runs_through_another_variable(page):
    boxes = np.array(page.eval_on_selector_all(".node rect", BOXES))
    ends = page.eval_on_selector_all(
        ".edges > details", "all => all.map(one => one.dataset.ends.split(' ').map(Number))"
    )
    for line in page.evaluate(ALONG_LINES):
        points = np.array(line["points"])[:, None]
        is_met = ((points > boxes[:, :2]) & (points < boxes[:, 2:])).all(axis=2).any(axis=0)
        assert set(np.flatnonzero(is_met)) <= set(ends[int(line["edge"])])


def test_a_click_opens_the_nearest_edge(page):
    page.evaluate("document.querySelectorAll('.zoom').forEach(zoom => zoom.checked = true)")
    clicks = page.evaluate(CLICK_EACH)
    assert np.mean([meant == opened for meant, opened in clicks]) > 0.95  # the rest are where two lines cross


def test_a_long_table_has_a_filter_and_keeps_its_row_names_in_place(browser, tmp_path):
    rows = pd.DataFrame(product(["male", "female"], range(15), range(12)), columns=["sex", "age", "answer"])
    table = hugetab.tabulate(rows)
    hugetab.report(
        [hugetab.fit(table, "age*answer + sex"), hugetab.estimate(table, "answer | sex")], tmp_path / "a.html"
    )
    page = browser.new_page(viewport={"width": 320, "height": 700})
    page.goto((tmp_path / "a.html").as_uri())
    page.locator(".long input").first.fill("male 11")
    assert page.locator(".long").first.locator("tbody tr:visible td:first-child").all_inner_texts() == ["male · 11"]
    name = page.locator(".crossed th[scope=row]").first
    before = name.bounding_box()["x"]
    assert page.locator(".edges .scroll").evaluate("table => (table.scrollLeft = 999, table.scrollLeft)") > 0
    assert name.bounding_box()["x"] == before
    page.close()


def test_it_fits_a_phone_and_a_sheet_of_paper(page):
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.emulate_media(media="print")
    assert not page.locator(".controls:visible").count()
    assert page.locator(".edges > details:visible").count() <= 30


def test_it_reads_without_script(browser, url):
    page = browser.new_page(java_script_enabled=False)
    page.goto(url)
    assert page.locator(".findings li").first.is_visible() and not page.locator(".controls:visible").count()
    target = page.locator(".network a").first.get_attribute("href")
    page.goto(url + target)
    assert page.locator(f"{target} table").is_visible()
    page.close()
