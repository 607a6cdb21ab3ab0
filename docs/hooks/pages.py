"""MkDocs hooks: add the README and the changelog to the site, and mend the pages' links."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]


def on_files(files, config):
    for name, source in {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}.items():
        content = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **context):
    """The links are written for the repository. Of its code, only some is on the site."""
    if page.url.startswith("results/"):
        page.meta["hide"] = ["toc"]  # the tables need the width
    markdown = re.sub(r"\]\((?:\.\./)?(examples/\w+)\.py\)", r"](\1.md)", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?examples/?\)", "](examples.md)", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?CHANGELOG\.md", "](changelog.md", markdown)
    markdown = markdown.replace("](../README.md", "](index.md")
    markdown = re.sub(r"\[`?([^\]`]+)`?\]\(\.\./[^)]+\.py\)", r"`\1`", markdown)
    return markdown.replace("](docs/", "](")
