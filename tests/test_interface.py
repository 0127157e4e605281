"""The public names and signatures, in Python, on the command line and in C.

samples/interface.txt makes each addition a decision, and test_released.py guards against losses.
To record additions: python tests/test_interface.py > tests/samples/interface.txt
"""

import dataclasses
import inspect
import re
from pathlib import Path

import lpvc
from lpvc.cli._arguments import parser

PACKAGE = Path(lpvc.__file__).parent


def signature(function):
    full = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in full.parameters.values()]
    return str(full.replace(parameters=bare, return_annotation=full.empty))


def class_lines(name, kind):
    if issubclass(kind, BaseException):
        yield f"{name} is {', '.join(base.__name__ for base in kind.__bases__)}"
        return
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    if hasattr(kind, "_fields"):
        yield f"{name} is a tuple {kind._fields}"
    elif kind in (
        lpvc.ContinuousModel,
        lpvc.Covariances,
        lpvc.Data,
        lpvc.ExactCovariances,
        lpvc.Model,
        lpvc.OutputFunction,
        lpvc.Polynomials,
        lpvc.Selection,
        lpvc.SchedulingMap,
    ):
        yield f"{name}{signature(kind)}"
    for member in sorted({*vars(kind), *fields}):
        if not member.startswith("_") or member in ("__add__", "__call__", "__getitem__", "__len__"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isroutine(value) and callable(value) else ''}"


def interface():
    for name in lpvc.__all__:
        public = getattr(lpvc, name)
        yield from class_lines(name, public) if isinstance(public, type) else [f"{name}{signature(public)}"]
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        yield from (
            f"lpvc {name} {' '.join(action.option_strings) or action.dest.upper()}" for action in command._actions
        )
    header = re.sub(
        r"/\*.*?\*/|^#.*?$|^extern.*?$|^}$", "", Path(lpvc.get_include(), "lpvc.h").read_text(), flags=re.S | re.M
    )
    yield from (f"C: {' '.join(text.split())}" for text in re.findall(r"(?:[^;{]|\{[^}]*\})+;", header))


def test_the_interface_is_as_recorded():
    assert list(interface()) == (Path(__file__).with_name("samples") / "interface.txt").read_text().splitlines()


def test_cython_hosts_see_every_function_of_the_header():
    paths = Path(lpvc.get_include(), "lpvc.h"), PACKAGE / "capi.pxd"
    in_header, in_cython = (re.findall(r"(lpvc_\w+)\(", path.read_text()) for path in paths)
    assert in_cython == in_header


if __name__ == "__main__":
    print(*interface(), sep="\n")
