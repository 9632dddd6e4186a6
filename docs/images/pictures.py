"""Run the code of the pages with pictures, and put those that it saves beside this script."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

IMAGES = Path(__file__).resolve().parent


def draw(name: str) -> None:
    page = (IMAGES.parent / name).read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, flags=re.M | re.S))
    matplotlib.use("agg")
    matplotlib.rcParams["savefig.dpi"] = 120
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(IMAGES.parents[1] / "examples", "examples")
        exec(code, {})
        for path in Path().glob("*.png"):
            # A palette makes the file much smaller.
            with Image.open(path) as picture:
                small = picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            small.save(IMAGES / path.name, optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["pictures.md", "examples.md"]:
        draw(name)
