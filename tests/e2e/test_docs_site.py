"""The manual builds, is complete, and names only what exists."""

import pkgutil
import re
import subprocess
import sys

import lxml.html
import pytest

from tests.support import DOCS, ROOT
from wattherd.cli.main import main

SOURCES = [*sorted(ROOT.glob("*.md")), ROOT / "examples" / "README.md", *sorted(DOCS.rglob("*.md"))]


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """The built site's parsed pages, by path."""
    folder = tmp_path_factory.mktemp("site")
    argv = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(argv, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {
        str(file.relative_to(folder).with_suffix("")): lxml.html.parse(file).getroot()
        for file in folder.rglob("*.html")
    }


def headings(page):
    return {each.text_content().rstrip("¶") for each in page.xpath("//h2|//h3|//h4")}


def recorded(part):
    return (ROOT / "tests" / "integration" / "recorded" / "surface" / part).read_text()


def test_the_site_loads_nothing_from_other_hosts(pages):
    loaded = [url for page in pages.values() for url in page.xpath("//@src|//link/@href")]
    assert loaded and [url for url in loaded if "//" in url] == []


def test_the_reference_has_every_command(pages):
    commands = {f"wattherd {name}" for name in main.list_commands(None)}
    assert commands | {"wattherd chargers add"} <= headings(pages["reference/commands"])


def test_the_reference_has_every_route(pages):
    routes = re.findall(r"^(\w+) /api/v1(\S+)", recorded("routes.txt"), re.M)
    titles = {f"{method.upper()} {path}" for method, path in routes}
    assert titles and titles <= headings(pages["reference/api"])


def test_the_reference_describes_every_config_key(pages):
    described = {}
    for table in pages["reference/configuration"].xpath("//table"):
        title = table.xpath("preceding::*[self::h2 or self::h3][1]")[0].text_content()
        for key, *_, meaning in table.xpath("tbody/tr"):
            described[title.strip("[]¶"), key.text_content()] = meaning.text_content()
    assert ("portfolios.feeds.api", "preset") in described
    assert [key for key, text in described.items() if not text] == []


def test_links_from_outside_the_manual_lead_somewhere(pages):
    for page in (page for page in SOURCES if not page.is_relative_to(DOCS)):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            target = (page.parent / path).resolve()
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                built = pages[str(target.relative_to(DOCS.resolve()).with_suffix(""))]
                assert anchor in built.xpath("//@id"), f"{page.name}: {path}#{anchor}"


def test_the_paths_that_the_docs_name_exist():
    folders = "benchmarks|docs|examples|infra|services|shared|tests|tools"
    pattern = rf"`(?:python )?((?:{folders})/[\w./-]*)[` ]"
    named = {path for page in SOURCES for path in re.findall(pattern, page.read_text())}
    assert named and [path for path in named if not (ROOT / path).exists()] == []


def test_the_pages_that_the_code_names_exist():
    files = [ROOT / "docker-compose.yml"]
    for folder in ("examples", "infra", "services", "shared", "tests"):
        files += [f for f in (ROOT / folder).rglob("*") if f.suffix in (".py", ".toml", ".yml")]
    named = {path for file in files for path in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert named and [path for path in named if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("page", ["reference/papers.md", "concepts/bidding.md"])
def test_the_functions_that_the_docs_name_exist(page):
    names = re.findall(r"`([a-z]+\.[\w.]+)`", (DOCS / page).read_text())
    assert names and all(pkgutil.resolve_name(f"wattherd.{name}") for name in names)
