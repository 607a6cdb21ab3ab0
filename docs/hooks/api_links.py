"""MkDocs hooks: link each public name to its entry in api.md, and each entry to its source."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File
from mkdocs.utils import get_relative_url

ROOT = Path(__file__).parents[2]
PACKAGE = "torch_riemls"
SOURCE_PAGE = """---
hide: [toc]
search: {{exclude: true}}
---
# {path}

`````python linenums="1"
{code}`````
"""
# In a page's HTML: what takes no link, a block of code, and code within a sentence.
PARTS = re.compile(
    r"<a\b.*?</a>|<h\d\b.*?</h\d>|(?P<block><pre\b.*?</pre>)|<code>(?P<inline>[^<]*)</code>", re.S
)
CALL = re.compile(
    r'(?<!<span class="o">\.</span>)'
    r'(?:<span class="n">\w+</span><span class="o">\.</span>)*<span class="n">\w+</span>'
    r'(?=<span class="p">\()'
)

entries = {}  # each way to write a name -> its anchor in api.md
sources = {}  # each anchor -> its file, and its first line there


def on_files(files, config):
    entries.clear()
    sources.clear()
    package = griffe.load(PACKAGE, search_paths=[ROOT])
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for anchor in re.findall(r"(?m)^::: (\S+)$", reference):
        *modules, name = anchor.split(".")[1:]
        entries[".".join([*modules, name])] = anchor
        if modules != ["plot"]:  # `line_search` alone is an option
            entries[name] = anchor
        entry = package[".".join([*modules, name])]
        sources[anchor] = entry.filepath.relative_to(ROOT), _first_line(entry)
    for path in {path for path, _ in sources.values()}:
        code = (ROOT / path).read_text(encoding="utf-8")
        content = SOURCE_PAGE.format(path=f"`{path.as_posix()}`", code=code)
        files.append(File.generated(config, _source_page(path, ".md"), content=content))
    return files


def _first_line(entry):
    return (entry.final_target if entry.is_alias else entry).lineno


def _source_page(path, suffix):
    """Flat, since MkDocs treats some names of files and folders specially."""
    return f"source/{'.'.join(path.with_suffix('').parts)}{suffix}"


def on_page_content(html, page, **context):
    if page.url.startswith("source/"):
        return _number_lines(html)
    reference = get_relative_url("api.html", page.url)

    def linked(text, written):
        name = re.sub(rf"^(rl|{PACKAGE})\.", "", written.partition("(")[0])
        if name not in entries:
            return text
        return f'<a class="api" href="{reference}#{entries[name]}">{text}</a>'

    def with_links(part):
        if part["block"]:
            return CALL.sub(lambda call: linked(call[0], re.sub("<.*?>", "", call[0])), part[0])
        return linked(part[0], part["inline"]) if part["inline"] else part[0]

    html = PARTS.sub(with_links, html)
    if page.url == "api.html":
        html = re.sub(r'<h\d id="([^"]+)"[^>]*>', _with_source, html)
    return html


def _with_source(heading):
    if heading[1] not in sources:
        return heading[0]
    path, line = sources[heading[1]]
    return f'<a class="source" href="{_source_page(path, ".html")}#L{line}">source</a>{heading[0]}'


def _number_lines(html):
    return re.sub(r'id="line-\d+-(\d+)"', r'id="L\1"', html)
