"""Run benchmarks, print a table and write JSON. Use an installed wheel, with nothing else running.

python bench/run.py                      # speed and scaling
python bench/run.py accuracy measured    # other suites
python bench/run.py speed.gain           # one case

bench/tables.py then writes the results into the manual.
"""

import argparse
import importlib
import json
import os
import sys
import warnings
from pathlib import Path

SUITES = (
    "speed",
    "scaling",
    "default_call",
    "everyday",
    "paper",
    "accuracy",
    "selection",
    "logged",
    "curvature",
    "closed_loops",
    "controllers",
    "grey_box",
    "bad_logs",
    "log_faults",
    "learned",
    "forecasts",
    "bands",
    "experiments",
    "updating",
    "stable",
    "measured",
    "streaming",
    "reading",
    "peer",
    "linear_peers",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["speed", "scaling"], help=", ".join(SUITES))
    parser.add_argument("--json", type=Path, default=Path("bench.json"), help="where the results go")
    parser.add_argument("--peer", metavar="PYTHON", help="an interpreter that has jax-sysid")
    parser.add_argument("--sippy", metavar="PYTHON", help="an interpreter that has sippy_unipi")
    parser.add_argument("--release", metavar="PYTHON", help="an interpreter that has the last release")
    options = parser.parse_args()

    # Before NumPy loads: both sides of each comparison get one thread.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
    os.environ["LPVC_PEER"] = options.peer or os.environ.get("LPVC_PEER", "")
    os.environ["LPVC_RELEASE"] = options.release or ""
    os.environ["LPVC_SIPPY"] = options.sippy or ""
    sys.path.insert(1, str(Path(__file__).parents[1] / "tests"))
    import harness

    import lpvc

    warnings.simplefilter("ignore", lpvc.Warning)
    cases = {}
    for name in options.names:
        suite, _, only = name.partition(".")
        listed = importlib.import_module(suite).CASES if suite in SUITES else []
        if not (found := [case for case in listed if only in ("", case.__name__)]):
            parser.error(f"no benchmark {name!r}: choose from {', '.join(c.__name__ for c in listed) or SUITES}")
        cases |= {f"{suite}.{case.__name__}": case for case in found}

    machine, done = harness.machine(), {}
    print(", ".join(f"{key} {value}" for key, value in machine.items()), harness.HEADER, sep="\n\n")
    for name, case in cases.items():
        done[name] = []
        for row in case():
            done[name].append(row.fields())
            print(row, flush=True)
        # After each case, so that a long run that is stopped keeps what it has.
        options.json.write_text(json.dumps({"machine": machine, "cases": done}, indent=1), "utf-8")


if __name__ == "__main__":
    main()
