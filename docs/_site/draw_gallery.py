"""Redraw the figures of docs/gallery.md, by running the command that stands under each.

With arguments, only the commands that contain one of them are run.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
# The site's column is narrower than this, and a palette keeps each file to some tens of kilobytes.
MOST_PIXELS, COLOURS = 1200, 128


def figures_by_command() -> dict[str, list[str]]:
    """Each section's command, with the files in docs/gallery that the section shows."""
    sections = (DOCS / "gallery.md").read_text(encoding="utf-8").split("\n#")
    return {
        re.findall(r"`python (examples/[^`]+)`", section)[0]: figures
        for section in sections
        if (figures := re.findall(r"\]\(gallery/(\S+\.png)\)", section))
    }


def shrink(source: Path, target: Path) -> None:
    with Image.open(source) as image:
        small = image.convert("RGB")
    small.thumbnail((MOST_PIXELS, MOST_PIXELS), Image.Resampling.LANCZOS)
    small.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(target, optimize=True)


def main(wanted: list[str]) -> None:
    for command, figures in figures_by_command().items():
        if not wanted or any(word in command for word in wanted):
            with tempfile.TemporaryDirectory() as folder:
                arguments = [sys.executable, *shlex.split(command), "--out", folder]
                subprocess.run(arguments, cwd=DOCS.parent, check=True)
                for name in figures:
                    shrink(Path(folder, name), DOCS / "gallery" / name)


if __name__ == "__main__":
    main(sys.argv[1:])
