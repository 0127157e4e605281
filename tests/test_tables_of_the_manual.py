"""The script that writes the benchmarks' results into the manual."""

import re
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[1]
SCRIPT = runpy.run_path(str(ROOT / "bench" / "tables.py"))
PAGE = "Before.\n<!-- bench: a.x a.y -->\nold\n<!-- end -->\nAfter.\n"
MACHINE = {"cpu": "Z80", "cores": 1, "kernel": "baseline"}


def test_a_block_takes_the_rows_of_its_cases_only_from_one_run():
    x, y = (
        [{"cells": {"job": "|S|", "time": 1}}, {"cells": {}}],
        [{"cells": {"job": "b", "time": 2}}, {"cells": {"n": 3}}],
    )
    assert SCRIPT["filled"](PAGE, {"machine": MACHINE, "cases": {"a.x": x}}) == PAGE
    page = SCRIPT["filled"](PAGE, run := {"machine": MACHINE, "cases": {"a.x": x, "a.y": y}})
    assert "| job | time |\n|---|---|\n| &#124;S&#124; | 1 |\n| b | 2 |\n\n| n |\n|---|\n| 3 |\n" in page
    assert "old" not in page and "Z80" in page and page.endswith("After.\n") and SCRIPT["filled"](page, run) == page


def test_each_block_of_the_manual_is_filled_from_cases_that_exist():
    blocks = [
        block for page in (ROOT / "docs").rglob("*.md") for block in SCRIPT["BLOCK"].finditer(page.read_text("utf-8"))
    ]
    assert blocks and all("|---" in block[0] for block in blocks)
    for suite, case in (name.split(".") for block in blocks for name in block[2].split()):
        assert re.search(rf"^def {case}\(", (ROOT / "bench" / f"{suite}.py").read_text("utf-8"), re.MULTILINE)
