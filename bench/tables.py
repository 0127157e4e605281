"""Write the results of bench/run.py into the manual: python bench/tables.py bench.json

A page asks for the rows of some cases by a line such as `<!-- bench: speed.gain speed.simulate -->`. All up to the next
`<!-- end -->` is replaced if the run has each of those cases, so that no table mixes two runs.
"""

import argparse
import itertools
import json
import re
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"^(<!-- bench: (.*?) -->\n).*?^(<!-- end -->)", re.DOTALL | re.MULTILINE)


def _line(cells: Any) -> str:
    return f"| {' | '.join(str(cell).replace('|', '&#124;') for cell in cells)} |"


def _tables(rows: list[dict[str, Any]]) -> list[str]:
    """Neighbours with the same headings share one."""
    return [
        "\n".join([_line(headings), "|---" * len(headings) + "|", *(_line(row.values()) for row in some)])
        for headings, some in itertools.groupby(filter(None, rows), key=list)
    ]


def filled(page: str, run: dict[str, Any]) -> str:
    def block(match: re.Match[str]) -> str:
        opening, cases, closing = match[1], match[2].split(), match[3]
        if not set(cases) <= set(run["cases"]):
            return match[0]
        tables = _tables([row["cells"] for case in cases for row in run["cases"][case]])
        processor = "{cpu}, {cores} cores, {kernel} kernels".format(**run["machine"])
        return "\n\n".join([opening.strip(), *tables, f"From `python bench/run.py {match[2]}`: {processor}.", closing])

    return BLOCK.sub(block, page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path)
    run = json.loads(parser.parse_args().results.read_text("utf-8"))
    for path in sorted(DOCS.rglob("*.md")):
        if (new := filled(old := path.read_text("utf-8"), run)) != old:
            path.write_text(new, "utf-8")
            print(path.name)


if __name__ == "__main__":
    main()
