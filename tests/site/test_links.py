import shutil
import subprocess
from functools import cache
from urllib.parse import unquote, urlsplit

import yaml
from bs4 import BeautifulSoup

from tools.build import ROOT, listed_pages


@cache
def parsed(path):
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")


@cache
def anchors(path):
    return {element["id"] for element in parsed(path).select("[id]")}


def built_pages(site):
    return [site / page.with_suffix(".html") for page in listed_pages()]


def test_every_internal_link_leads_somewhere(site):
    broken = []
    for page in built_pages(site):
        for link in parsed(page).select("a[href]"):
            url = urlsplit(link["href"])
            if url.scheme:
                continue
            target = (page.parent / unquote(url.path)).resolve() if url.path else page
            if not target.is_file() or (
                url.fragment and unquote(url.fragment) not in anchors(target)
            ):
                broken.append(f"{page.name}: {link['href']}")
    assert broken == []


def test_chapters_carry_the_numbers_of_their_files(site):
    chapters = [page for page in built_pages(site) if page.name[0].isdigit()]
    numbers = [parsed(page).select_one("article h1 .section-number").text for page in chapters]
    assert numbers == [f"{int(page.name[:2])}. " for page in chapters] != []


def test_only_the_listed_pages_are_published(site):
    published = {path.stem for path in site.glob("**/*.ipynb")}
    assert published == {page.stem for page in listed_pages() if page.suffix == ".ipynb"}
    assert not list(site.glob("**/assignments"))


def test_launch_buttons_exist_exactly_when_the_address_is_set(site):
    address = yaml.safe_load((ROOT / "_config.yml").read_text())["repository"]["url"]
    buttons = parsed(site / "book/07_siegmund.html").select('a[href*="mybinder"]')
    assert len(buttons) == bool(address)


def test_setting_the_address_points_binder_at_the_notebook(tmp_path):
    config = yaml.safe_load((ROOT / "_config.yml").read_text())
    config["repository"]["url"] = "https://github.com/owner/name"
    config["execute"]["execute_notebooks"] = "off"
    (tmp_path / "_config.yml").write_text(yaml.safe_dump(config))
    (tmp_path / "_toc.yml").write_text("format: jb-book\nroot: book/welcome.ipynb\n")
    shutil.copytree(ROOT / "tools", tmp_path / "tools")
    (tmp_path / "book").mkdir()
    for name in ("book/welcome.ipynb", "book/references.bib"):
        shutil.copy(ROOT / name, tmp_path / name)
    subprocess.run(["jupyter-book", "build", "-q", tmp_path], check=True, capture_output=True)
    button = parsed(tmp_path / "_build/html/book/welcome.html").select_one('a[href*="mybinder"]')
    assert unquote(button["href"]).endswith(
        "/gh/owner/name/main?urlpath=lab/tree/book/welcome.ipynb"
    )
