import shutil
from contextlib import contextmanager
from itertools import combinations

import numpy as np
import pytest
from report_outputs import AWKWARD_NAMES, genome_scan, report_of, searched, z_scores

pytestmark = pytest.mark.browser
playwright = pytest.importorskip("playwright.sync_api")

QUIET_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
TEXT_BOXES = """figures => figures.map(figure => [...figure.querySelectorAll("text")]
    .map(text => ({text: text.textContent, ...text.getBoundingClientRect().toJSON()})).filter(box => box.width))"""


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if chromium is None:
        pytest.skip("no chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=QUIET_FLAGS)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    z = z_scores(5000, [70, -40, 38, 37, -20, 19, 18.5, 9, 8.8, -8.6, 8.4, 8.2])
    estimate = z * 10 ** np.random.default_rng(1).uniform(-6, 1, len(z))
    estimate[z == 38] = np.nan
    null = z_scores(5000, seed=2)
    responses = {"relapse": {"score": z, "lrt": z * 0.9}, AWKWARD_NAMES[0]: {"score": null, "lrt": null}}
    report_of(folder, responses, names=AWKWARD_NAMES, estimate=estimate, warnings=AWKWARD_NAMES)
    return folder / "report.html"


@pytest.fixture(scope="module")
def genome_report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("genome")
    z, annotations, _ = genome_scan()
    facts = {"ratio": "odds ratio", "stepwise": searched()}
    report_of(folder, {"y": {"score": z}}, annotations=annotations, choose=lambda z: abs(z) > 4.1, facts=facts)
    return folder / "report.html"


@contextmanager
def opened(browser, report, width=1280, **options):
    """The page, which must log nothing and request nothing but itself."""
    page = browser.new_page(viewport={"width": width, "height": 900}, **options)
    faults, requests = [], []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    yield page
    page.close()
    assert faults == []
    assert requests == [report.as_uri()]


def column(listing, number):
    return listing.locator(f"tbody tr:visible td:nth-child({number})").all_text_contents()


def test_names_stay_text(browser, report):
    with opened(browser, report) as page:
        assert page.title() == "Features selected for 1 of 2 responses · dask-score"
        assert column(page.locator(".best").first, 2)[:5] == AWKWARD_NAMES[:5]
        assert page.locator("img, b").count() == 0


def test_the_table_sorts(browser, report):
    with opened(browser, report) as page:
        best = page.locator(".best").first
        for descending in (True, False):
            best.get_by_role("button", name="One-step slope").click()
            *slopes, missing = column(best, 6)
            values = [float(slope.replace("−", "-").replace(",", "")) for slope in slopes]
            assert values == sorted(values, reverse=descending)
            assert missing == "–"
        best.get_by_role("button", name="Index").click()
        positions = [int(position.replace(",", "")) for position in column(best, 9)]
        assert positions == sorted(positions)
        best.get_by_role("button", name="Feature").click()
        numbers = [int(name[1:]) for name in column(best, 2) if name.startswith("x")]
        assert numbers == sorted(numbers)
        best.get_by_role("button", name="p-value").click()
        assert column(best, 1) == [str(rank) for rank in range(1, 101)]


def test_the_table_filters(browser, report):
    with opened(browser, report) as page:
        best = page.locator(".best").first
        for query, ranks in {"遺伝子": ["4"], " VERY_long": ["6"], "absent": []}.items():
            best.get_by_role("searchbox").fill(query)
            assert column(best, 1) == ranks
            assert best.locator("output").text_content() == f"{len(ranks)} of 100"
        best.get_by_role("searchbox").fill("")
        assert len(column(best, 1)) == 100


def test_tabs_switch_between_tests_and_all_show_without_scripts(browser, report):
    with opened(browser, report) as page:
        assert page.locator("#response-1-lrt").is_hidden()
        page.get_by_role("tab", name="Likelihood-ratio test").first.click()
        assert page.locator("#response-1-lrt").is_visible()
        assert page.locator("#response-1-score").is_hidden()
    with opened(browser, report, java_script_enabled=False) as page:
        assert page.locator(".manhattan:visible").count() == 4


@pytest.mark.parametrize(("width", "touch"), [(1280, False), (360, True)])
def test_a_dot_has_a_tooltip(browser, report, width, touch):
    with opened(browser, report, width, has_touch=touch) as page:
        dot = page.locator('.volcano circle[data-rank="2"]').first
        (dot.tap if touch else dot.hover)()
        tooltip = page.get_by_role("tooltip")
        assert tooltip.locator("div").all_text_contents()[:2] == [AWKWARD_NAMES[1], "p-value: 7.3e−350"]
        box = tooltip.bounding_box()
        assert 0 <= box["x"] <= width - box["width"]
        assert page.locator("circle.pointed").count() == 3
        (page.tap if touch else page.hover)("h1")
        assert tooltip.is_hidden()


@pytest.mark.parametrize("width", [320, 375, 700, 820, 1100, 1600])
@pytest.mark.parametrize(("kind", "fewest_labels"), [("report", 3), ("genome_report", 1)])
def test_text_neither_collides_nor_leaves_the_page(browser, request, kind, fewest_labels, width):
    with opened(browser, request.getfixturevalue(kind), width) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator(".manhattan").first.locator(".labels text:visible").count() >= fewest_labels
        for boxes in page.locator("figure").evaluate_all(TEXT_BOXES):
            assert all(box["left"] >= 0 and box["right"] <= width for box in boxes)
            for a, b in combinations(boxes, 2):
                across = min(a["right"], b["right"]) - max(a["left"], b["left"])
                down = min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])
                assert min(across, down) <= 1, (a["text"], b["text"])
