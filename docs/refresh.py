"""Run the code of some pages, and renew what they show of it: python docs/refresh.py README.md docs/gallery/*.md

A text block right after a Python block gets what that prints, and a picture that it saves goes to docs/figures.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
_BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.M | re.S)


def refreshed(page: Path) -> str:
    names: dict = {}

    def run(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], page.name, "exec"), names)
        return block[1] + f"\n```text\n{printed.getvalue()}```\n" * bool(block[3])

    return _BLOCK.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        # Other pages use the tutorial's two files.
        exec(_BLOCK.search((DOCS / "tutorial.md").read_text(encoding="utf-8"))[2], {})
        for page in pages:
            page.write_text(refreshed(page), encoding="utf-8")
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "figures")
        os.chdir(DOCS)
