"""Builds the manual's site, with one more example than the repository has, and reads its pages."""

import html
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import torch_riemls as rl

pytest.importorskip("mkdocstrings", reason="the site needs the extra `docs`")
pytestmark = [pytest.mark.cpu_only, pytest.mark.xdist_group("site")]
ROOT = Path(__file__).parents[1]
NEW_EXAMPLE = '''"""Needs <two> processes.

torchrun examples/newcomer.py
"""

raise SystemExit("building the site must not run an example")
'''


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    copy = tmp_path_factory.mktemp("manual")
    for folder in ("docs", "examples", "torch_riemls"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("README.md", "CHANGELOG.md", "mkdocs.yml"):
        shutil.copy(ROOT / file, copy)
    (copy / "examples" / "newcomer.py").write_text(NEW_EXAMPLE)
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict"], cwd=copy, check=True)
    return copy / "site"


@cache
def read(page):
    return page.read_text(encoding="utf-8")


def text_of(markup):
    return html.unescape(re.sub("<.*?>", "", markup))


def test_every_link_leads_somewhere_and_nothing_is_fetched(site):
    for page in set(site.rglob("*.html")) - {site / "404.html"}:
        assert not re.findall(
            r'<(?:script|link|img)\b[^>]*(?:src|href)="(?:https?:)?//', read(page)
        )
        for path, anchor in set(
            re.findall(r'(?:href|src)="(?!http)([^"#]*)#?([^"]*)"', read(page))
        ):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or f'id="{anchor}"' in read(target), (page.name, path, anchor)


def test_the_gallery_has_every_example_with_its_source(site):
    for example in site.parent.glob("examples/*.py"):
        assert f'href="examples/{example.stem}.html"' in read(site / "examples.html")
        assert read(example).strip() in text_of(read(site / "examples" / f"{example.stem}.html"))
    assert "Needs &lt;two&gt; processes." in read(site / "examples.html")
    assert "python examples/newcomer.py" not in text_of(read(site / "examples" / "newcomer.html"))


def test_the_gallery_has_every_plot(site):
    plotting = [e.stem for e in ROOT.glob("examples/*.py") if f"{e.stem}.png" in read(e)]
    missing = [
        name for name in plotting if f"gallery/{name}.png" not in read(site / "examples.html")
    ]
    assert plotting and not missing, f"run: python docs/gallery/redraw.py {' '.join(missing)}"


def test_each_entry_links_to_the_line_that_defines_it(site):
    pattern = r'href="(source/[^"#]+)#(L\d+)">source</a><h\d id="[\w.]+\.(\w+)"'
    links = re.findall(pattern, read(site / "api.html"))
    assert set(rl.__all__) <= {name for _, _, name in links}
    for page, line, name in links:
        code = text_of(read(site / page).partition(f'id="{line}">')[2][:5000])
        assert re.match(rf"(@.*\n)*(def|class) {name}\b", code), name


def test_public_names_link_to_their_entries_and_others_do_not(site):
    def links(page):
        found = re.findall(r'<a class="api" href="[^"#]*#([^"]+)">(.*?)</a>', read(site / page))
        return {text_of(written): anchor for anchor, written in found}

    assert links("tutorial.html")["LineSearchAdam"] == "torch_riemls.LineSearchAdam"
    assert links("tutorial.html")["rl.nn.constrain"] == "torch_riemls.nn.constrain"
    assert links("examples/curve_fit.html")["rl.least_squares"].endswith(".least_squares")
    assert not {"line_search", "torch.optim.Adam"} & {*links("api.html"), *links("tutorial.html")}


def test_the_search_index_loads_without_a_server(site):
    index = read(site / "search" / "search_index.js")
    assert "line-searches.html" in index and '"source/' not in index
