from pathlib import Path

import pytest
from playwright.sync_api import expect

from tools.build import listed_pages

PAGES = [page.with_suffix(".html").as_posix() for page in listed_pages()]
FAULTS = (Path(__file__).parent / "page_faults.js").read_text()
CHAPTER = "book/07_siegmund.html"
UNFOLD = """() => {
  document.querySelectorAll('.toggle-hidden').forEach((e) => e.classList.remove('toggle-hidden'));
  document.querySelectorAll('article details').forEach((e) => { e.open = true });
}"""


@pytest.mark.parametrize("page", [*PAGES, "genindex.html"])
def test_page_is_clean_on_desktop_and_phone(reader, page):
    reader.open(page)
    reader.tab.evaluate(UNFOLD)
    assert reader.tab.evaluate(FAULTS) == []
    reader.resize("phone")
    assert reader.tab.evaluate(FAULTS) == []
    assert reader.faults == []


@pytest.mark.parametrize(
    ("planted", "fault"),
    [
        (r'<span class="math">\(x\)</span>', "maths not typeset"),
        ("<p>see {ref}`there`</p>", "unrendered markup"),
        ('<img src="data:," alt="nothing">', "broken image"),
        ('<img src="data:,">', "no alt text"),
        ('<div class="cell_output">RuntimeWarning: overflow</div>', "stray warning"),
        ('<div class="cell_output"> 50%|###</div>', "progress bar"),
        ('<div style="position: absolute; width: 3000px">wide</div>', "sideways scroll"),
    ],
)
def test_the_page_check_can_fail(reader, planted, fault):
    reader.open("book/reference/bibliography.html")
    reader.tab.locator("article").first.evaluate("(e, html) => { e.innerHTML += html }", planted)
    assert fault in " ".join(reader.tab.evaluate(FAULTS))


def test_search_finds_the_chapter(reader):
    reader.open(PAGES[0])
    reader.tab.locator(".search-button__button:visible").first.click()
    reader.tab.keyboard.type("overshoot")
    reader.tab.keyboard.press("Enter")
    result = reader.tab.locator("#search-results a", has_text="Siegmund’s algorithm").first
    expect(result).to_be_visible(timeout=60_000)
    assert reader.faults == []


def test_the_phone_menu_opens_and_leads_to_a_chapter(reader):
    reader.open(PAGES[0], "phone")
    link = reader.tab.locator(".bd-sidebar-primary a", has_text="Monte Carlo basics")
    expect(link).not_to_be_in_viewport()
    reader.tab.locator(".primary-toggle:visible").first.click()
    link.click()
    reader.tab.wait_for_url("**/01_monte_carlo.html")


def test_a_solution_is_folded_until_clicked(reader):
    reader.open(CHAPTER)
    solution = reader.tab.locator(".solution").first
    text = solution.locator("section, .solution-content").first
    assert text.bounding_box()["height"] == 0
    solution.locator(".admonition-title").click()
    expect(solution.locator(".cell_output").first).to_be_visible()
    assert text.bounding_box()["height"] > 50
