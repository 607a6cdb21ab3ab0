"""Runs the examples that draw a plot, and keeps each picture in this folder for the site.

python docs/gallery/redraw.py [EXAMPLE ...]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[2]


def redraw(example: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, example], cwd=folder, check=True)
        with Image.open(Path(folder, "output", f"{example.stem}.png")) as picture:
            small = picture.convert("RGB").quantize()  # a third of the size
    small.save(Path(__file__).with_name(f"{example.stem}.png"), optimize=True)


def main() -> None:
    examples = {
        path.stem: path
        for path in sorted(ROOT.glob("examples/*.py"))
        if f"{path.stem}.png" in path.read_text(encoding="utf-8")
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=list(examples))
    names = parser.parse_args().examples
    if unknown := set(names) - set(examples):
        parser.error(f"no plot in: {', '.join(unknown)}. Choose from {', '.join(examples)}.")
    for name in names:
        redraw(examples[name])


if __name__ == "__main__":
    main()
