"""MkDocs hooks: a page for each program in examples/, and a gallery of them all.

No example is run. Its plot is docs/gallery/NAME.png if there is one, which redraw.py there makes.
"""

import ast
import html
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
INTRODUCTION = """---
hide: [toc]
---
# Examples

Each is a complete program in the folder `examples/`. Run them from a clone, after
`pip install ".[examples,lightning]"`. Plots are saved in `output/`.
"""
COMMAND = re.compile(r"\s*(python|torchrun|pip) ")


class Example:
    def __init__(self, path):
        self.name, self.code = path.stem, path.read_text(encoding="utf-8")
        docstring = ast.get_docstring(ast.parse(self.code)) or path.name
        self.summary, *self.details = docstring.split("\n\n")
        self.summary = " ".join(self.summary.split())
        picture = f"gallery/{self.name}.png"
        self.picture = picture if (ROOT / "docs" / picture).exists() else None

    def card(self):
        picture = f'<img src="{self.picture}" alt="" loading="lazy">' if self.picture else ""
        return (
            f'<a href="examples/{self.name}.html">{picture}<strong>{self.name}.py</strong>'
            f"<span>{html.escape(self.summary)}</span></a>"
        )

    def page(self):
        details = list(self.details)
        if not any(f"{self.name}.py" in text and COMMAND.match(text) for text in details):
            details.append(f"python examples/{self.name}.py")
        parts = [f"---\nhide: [toc]\n---\n# {self.name}.py", self.summary]
        if self.picture:
            parts.append(f"[![The example's plot](../{self.picture})](../{self.picture})")
        parts += [
            f"```sh\n{text.strip()}\n```" if COMMAND.match(text) else text for text in details
        ]
        parts += [f"````python\n{self.code}````", "[All examples](../examples.md)"]
        return "\n\n".join(parts)


def _cards(examples):
    return '<div class="gallery">' + "".join(example.card() for example in examples) + "</div>"


def on_files(files, config):
    examples = [Example(path) for path in sorted(ROOT.glob("examples/*.py"))]
    groups = [e for e in examples if e.picture], [e for e in examples if not e.picture]
    pages = {f"examples/{example.name}.md": example.page() for example in examples}
    pages["examples.md"] = "\n\n".join([INTRODUCTION, *map(_cards, groups)])
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files
