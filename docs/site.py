"""MkDocs hooks: add the README, the changelog and the examples to the site, and mend the links."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def examples_page():
    sections = ["# Examples\n\nEach is a complete program in the folder `examples/`."]
    for path in sorted(ROOT.glob("examples/*.py")):
        code = path.read_text(encoding="utf-8")
        summary = ast.get_docstring(ast.parse(code)).splitlines()[0]
        sections.append(f"## {path.stem}\n\n{summary}\n\n```python\n{code}```")
    return "\n\n".join(sections)


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8"),
        "changelog.md": (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"),
        "examples.md": examples_page(),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **context):
    """The pages' links are written for the repository. Source files are not on the site."""
    markdown = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](examples.md#\1)", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?examples/?\)", "](examples.md)", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?CHANGELOG\.md", "](changelog.md", markdown)
    markdown = re.sub(r"\[([^\]]+)\]\(\.\./[^)]+\.py\)", r"`\1`", markdown)
    return markdown.replace("](docs/", "](")
