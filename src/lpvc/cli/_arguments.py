"""The commands and their options."""

from __future__ import annotations

import argparse
import csv
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

import lpvc
from lpvc.export._c_code import PRECISIONS
from lpvc.export._controller import FORMATS as CONTROLLER_FORMATS
from lpvc.export._export import FORMATS
from lpvc.reading._columns import Table, find
from lpvc.reading._tables import FORMS

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs,
    "cos": np.cos,
    "sin": np.sin,
    "sinc": lambda y: np.sinc(y / np.pi),
    "sqrt": lambda y: np.sqrt(np.abs(y)),
    "tanh": np.tanh,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lpvc: error: {message} (see {self.prog} --help)\n")


def _names(text: str) -> list[str]:
    """Split at commas, but for those within quotes."""
    return [
        name.strip() for name in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), []) if name.strip()
    ]


def _delays(text: str) -> str | int | list[int]:
    if text == "auto":
        return text
    if not re.fullmatch(r"\d+(,\d+)*", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"{text!r} must be auto, or whole numbers of samples such as 12 or 12,0")
    return list(map(int, text.split(","))) if "," in text else int(text)


def _degrees(text: str) -> str | int | list[int]:
    if text != "auto" and not re.fullmatch(r"\d+(,\d+)*", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"{text!r} must be auto, or whole numbers such as 3 or 3,1")
    return _delays(text)


def _feedthrough(text: str) -> str | bool | list[bool]:
    if text != "auto" and not re.fullmatch(r"(yes|no)(,(yes|no))*", text):
        raise argparse.ArgumentTypeError(f"{text!r} must be auto, yes, no, or one for each input such as yes,no")
    return text if text == "auto" else [word == "yes" for word in text.split(",")] if "," in text else text == "yes"


def output_function(text: str, outputs: Sequence[str]) -> lpvc.OutputFunction:
    """From OUTPUT^POWER or FUNCTION(OUTPUT). With one output, y stands for it."""
    power, call = re.fullmatch(r"(.+)\^([1-9])", text), re.fullmatch(rf"({'|'.join(FUNCTIONS)})\((.+)\)", text)
    name = power[1] if power else call[2] if call else text
    try:
        output = 0 if name == "y" and len(outputs) == 1 else find(Table(outputs, lambda *_: iter(())), name)[0][0]
    except lpvc.DataError:
        raise lpvc.DataError(
            f"--self-scheduling takes OUTPUT^POWER or FUNCTION(OUTPUT), not {text!r}. "
            f"The outputs are {', '.join(outputs)}, and the functions {', '.join(FUNCTIONS)}"
        ) from None
    exponent = int(power[2]) if power else 1
    return lpvc.OutputFunction(FUNCTIONS[call[1]] if call and not power else lambda y: y**exponent, output, name=text)


def _add_columns(command: argparse.ArgumentParser, signals: str, required: bool) -> None:
    meanings = {"y": "outputs", "u": "inputs", "p": "scheduling signals"}
    default = "" if required else "; by default the model's"
    for signal in signals:
        command.add_argument(
            f"-{signal}", type=_names, action="extend", metavar="COL[,COL]", required=required and signal == "y",
            help=f"the {meanings[signal]}, by name or by position from 0{default}",
        )  # fmt: skip
    interval = command.add_mutually_exclusive_group()
    interval.add_argument("--dt", type=float, help="the sampling interval")
    interval.add_argument("--time", metavar="COL", help="a column of numbers or timestamps that gives it")
    command.add_argument("--time-format", metavar="FORMAT", help="of its timestamps or dates, such as %%d/%%m/%%Y")
    command.add_argument("--encoding", default="utf-8-sig", metavar="NAME", help="of a text file, if it is not UTF-8")
    command.add_argument("--resample", type=float, metavar="DT", help="bring the record to even steps of this length")
    command.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal mark, if the file is ambiguous")
    command.add_argument("--missing", action="append", default=[], metavar="TEXT", help="a cell that means no value")
    command.add_argument("--on-change", action="store_true", help="u and p are written only when they change")
    command.add_argument("--timezone", metavar="ZONE", help="of local timestamps, such as Europe/Berlin")
    command.add_argument("--tags", metavar="COL", help="with one row for each tag and time: the column of the tags")
    command.add_argument("--values", metavar="COL", help="and that of their values")
    command.add_argument("--sheet", help="the sheet of an XLSX file, if several have the columns")


def _add_design(tune: argparse.ArgumentParser) -> None:
    tune.add_argument("--kind", choices=("pid", "pi", "lqg"), default="pid", help="of controller (default: pid)")
    for signal, meaning in (("y", "outputs to control"), ("u", "inputs to do it with")):
        tune.add_argument(
            f"-{signal}", type=_names, action="extend", metavar="NAME[,NAME]",
            help=f"the {meaning}, by name or by position from 0; by default the first, or for lqg all",
        )  # fmt: skip
    tune.add_argument("--response-time", type=float, metavar="TIME", help="for lqg: to 90%% of a step in the setpoint")
    tune.add_argument("--max-sensitivity", type=float, metavar="MS", help="of a PID (default: 1.6)")
    tune.add_argument("--noise-gain", type=float, metavar="GAIN", help="the most for a PID (default: 10)")
    tune.add_argument("--setpoint-weight", type=float, metavar="B", help="of a PID (default: 0.5)")
    meanings = {"limits": "once for each input that is set"}
    meanings |= {f"{s}-range": f"once for each channel of {s}, in place of what the record shows" for s in "yup"}
    for name, meaning in meanings.items():
        tune.add_argument(f"--{name}", type=float, nargs=2, action="append", metavar=("LOW", "HIGH"), help=meaning)
    tune.add_argument("--exact", action="store_true", help="leave the fit's uncertainty out")
    tune.add_argument(
        "--certify", type=float, nargs="*", metavar="RATE",
        help="try to prove the loop stable, while each channel of p changes by at most so much in a unit of time",
    )  # fmt: skip
    tune.add_argument("--to", choices=("json", *CONTROLLER_FORMATS), default="json", help="what -o is (default: json)")
    tune.add_argument("-o", "--output", metavar="PATH", help="the file to write")
    tune.add_argument("--report", metavar="PATH", help="an HTML file to write, with gains, margins and responses")


def _add_plan(plan: argparse.ArgumentParser) -> None:
    plan.add_argument("model", nargs="?", metavar="fit", help="a fit file; without one, it plans a first experiment")
    plan.add_argument("--samples", type=int, required=True, metavar="N", help="the length of the experiment")
    for signal in "up":
        plan.add_argument(
            f"--{signal}-range", type=float, nargs=2, action="append", metavar=("LOW", "HIGH"),
            help=f"once for each channel of {signal}; by default the recorded one",
        )  # fmt: skip
    plan.add_argument("--p-rate", type=float, nargs="+", metavar="RATE", help="the most change in a unit of time")
    plan.add_argument("--time-constant", type=float, metavar="TIME", help="with no fit: roughly the slowest")
    plan.add_argument("--dt", type=float, help="with no fit: the sampling interval")
    plan.add_argument("--seed", type=int, default=0, help="of the random signals (default: 0)")
    plan.add_argument("-o", "--output", metavar="PATH", required=True, help="the CSV file to write")
    plan.add_argument("--plot", metavar="PATH", help="an image to write, such as out.png")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="lpvc", description="Identify linear parameter-varying state-space models.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"lpvc {lpvc.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str, model: bool = False) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if model:
            command.add_argument("model", help="a model file or a fit file")
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        return command

    demo = add("demo", "run the example of Mejari and Petreczky (2019)")
    demo.add_argument("--seed", type=int, default=0, help="of the random record (default: 0)")

    identify = add("identify", "fit a model to one or more records")
    identify.add_argument("files", nargs="+", metavar="FILE")
    _add_columns(identify, "yup", required=True)
    identify.add_argument(
        "--order", type=int, metavar="N", help="the number of states; chosen from the data if left out"
    )
    identify.add_argument(
        "--degree", type=_degrees, default="auto", metavar="N[,N]",
        help="of the matrices as polynomials in p, for all scheduling signals or for each, or auto (default)",
    )  # fmt: skip
    identify.add_argument(
        "--feedthrough", type=_feedthrough, default="auto", metavar="F[,F]",
        help="whether D is free: yes or no, for all inputs or for each, or auto (default)",
    )  # fmt: skip
    identify.add_argument(
        "--delay", type=_delays, default="auto", metavar="N[,N]",
        help="the dead time in samples, for all inputs or for each, or auto (default)",
    )  # fmt: skip
    identify.add_argument("--scheduled-output", action="store_true", help="let C and D depend on p")
    identify.add_argument(
        "--self-scheduling", type=_names, action="extend", default=[], metavar="F[,F]",
        help=f"functions of the model's own output, such as y^2 or sinc(y): {', '.join(FUNCTIONS)}",
    )  # fmt: skip
    identify.add_argument("--learn-scheduling", action="store_true", help="learn the scheduling from the data")
    identify.add_argument("--signals", type=int, metavar="N", help="how many to learn; chosen if left out")
    identify.add_argument(
        "--learn-from", type=_names, metavar="A[,A]", help="what they depend on, out of x, u and p; chosen if left out"
    )
    identify.add_argument(
        "--stable", action="store_true", help="only a model that is proved stable over the range of p"
    )
    identify.add_argument("--seed", type=int, default=0, help="of the random starts for learning (default: 0)")
    identify.add_argument("--stream", action="store_true", help="one pass of the covariance method, in little memory")

    identify.add_argument(
        "--dask", nargs="?", const="", metavar="ADDRESS",
        help="read and keep the files on Dask workers: this machine's threads, or a scheduler's at this address",
    )  # fmt: skip

    grey = add("grey-box", "fit the parameters of your own equations to one or more records")
    grey.add_argument(
        "equations", metavar="EQUATIONS.py",
        help="a Python file, which is run. It defines equations(p, ...) and parameters, and any of bounds, fixed, "
        "per_record, u_before and p_range",
    )  # fmt: skip
    grey.add_argument("files", nargs="+", metavar="FILE")
    _add_columns(grey, "yup", required=True)
    grey.add_argument("--discrete", action="store_true", help="the equations give x(t+1), and not dx/dt")
    grey.add_argument("--between-samples", choices=("auto", "hold", "linear"), default="auto", help="what u does")
    grey.add_argument("--seed", type=int, default=0, help="of the further starts (default: 0)")

    update = add("update", "add new records to a saved fit")
    compare = add("compare", "test whether the plant's gain or speed has changed since a saved fit")
    for command in (update, compare):
        command.add_argument("model", metavar="fit", help="a fit file")
        command.add_argument("files", nargs="+", metavar="FILE")
        _add_columns(command, "yup", required=False)
    update.add_argument(
        "--forgetting-factor", type=float, default=1.0, metavar="F",
        help="the weight that the earlier samples keep, from 0 to 1 (default: 1)",
    )  # fmt: skip
    _add_plan(add("plan", "write u and p for the next experiment, or for a first one"))

    for command in (identify, grey):
        command.add_argument(
            "--focus", choices=("auto", "prediction", "simulation"), default="auto", help="the error to minimise"
        )
        command.add_argument("--time-limit", type=float, metavar="SECONDS", help="then take the best model so far")
    for command in (identify, grey, update):
        command.add_argument(
            "--at-rest", action="store_true", help="each record starts in equilibrium, as a step test does"
        )
        command.add_argument(
            "--outliers", choices=("reject", "keep"), default="reject", help="what to do with bad samples"
        )
        command.add_argument("--workers", type=int, metavar="N", help="the number of threads")
        command.add_argument("-o", "--output", metavar="PATH", help="the model file to write")
        command.add_argument("--fit", metavar="PATH", help="a fit file to write: the model, its uncertainty and more")
        command.add_argument("--report", metavar="PATH", help="an HTML file to write, with the verdict and plots")

    validate = add("validate", "score a model on records, and test its errors", model=True)
    validate.add_argument("files", nargs="+", metavar="FILE")
    _add_columns(validate, "yup", required=False)
    validate.add_argument("--initial", type=int, metavar="N", help="samples that set the state and are not scored")
    validate.add_argument("--plot", metavar="PATH", help="an image to write, such as out.png")

    report = add("report", "write the report of a saved fit or controller as one HTML file")
    report.add_argument("fit", help="a fit file or a controller file")
    report.add_argument(
        "files", nargs="*", metavar="FILE", help="records to judge on; by default, the training records"
    )
    _add_columns(report, "yup", required=False)
    report.add_argument("-o", "--output", metavar="PATH", required=True, help="the HTML file to write")
    for command in (identify, grey, validate):
        command.add_argument("--frequency", metavar="COL", help="the files are frequency responses, with this column")
        command.add_argument("--form", choices=FORMS, help="what the two columns of each output then are")
        command.add_argument("--coherence", type=_names, metavar="COL[,COL]", help="and its coherence")
        command.add_argument("--variance", type=_names, metavar="COL[,COL]", help="or its variance")
    for command in (identify, grey, validate, report, update, compare):
        command.add_argument("--split-gaps", action="store_true", help="use the stretches between missing samples")

    simulate = add("simulate", "compute a model's output for the inputs in a file", model=True)
    simulate.add_argument("file", metavar="FILE")
    _add_columns(simulate, "yup", required=False)
    simulate.add_argument("--initial", type=int, default=0, metavar="N", help="measured samples that set the state")
    simulate.add_argument("-o", "--output", metavar="PATH", required=True, help="the CSV file to write")

    _add_design(tune := add("tune", "design a gain-scheduled controller on a saved fit", model=True))

    export = add("export", "write a model or a controller as C source, an FMU or a file for another tool")
    export.add_argument("model", help="a model file, a fit file or a controller file")
    export.add_argument("--to", choices=tuple(dict.fromkeys(FORMATS + CONTROLLER_FORMATS)), required=True)
    for command in (tune, export):
        command.add_argument("--precision", choices=PRECISIONS, default="double", help="of C source (default: double)")
    export.add_argument("--continuous", action="store_true", help="in continuous time: C, or an FMU for model exchange")
    export.add_argument(
        "--p-range", type=float, nargs=2, action="append", metavar=("LOW", "HIGH"),
        help="with --continuous, once for each scheduling signal; only a model file that is affine in p needs it",
    )  # fmt: skip
    export.add_argument("-o", "--output", metavar="PATH", required=True)

    config = add("config", "print the version and the kernel variant, or the flags for a C host")
    config.add_argument("--cflags", action="store_true", help="the compiler's flags")
    config.add_argument("--libs", action="store_true", help="the linker's flags")
    return top
