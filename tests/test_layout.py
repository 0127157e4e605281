"""A folder imports only from those above it in docs/development.md, and no modules import each other."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src" / "lpvc"
FOLDERS = re.findall(r"^    (\w+)/ ", (SOURCE.parents[1] / "docs" / "development.md").read_text(encoding="utf-8"), re.M)
CONVENIENCE_METHODS = {
    "Covariances.load", "Covariances.save", "Data.from_frame", "Fit.plot_orders", "Fit.plot_singular_values",
    "Fit._held_out_bfr", "Fit.band", "Fit.plot_bode", "Fit.plot_output", "Fit.plot_poles", "Fit.report", "Fit.sample",
    "Model.export", "Model.plot_bode", "Model.plot_poles",
    "Model.plot_modes", "Model.plot_step", "Model.to_state_space", "Model.plot_scheduling",
    "Model.to_continuous", "Fit.plot_modes",
    "ContinuousModel.export", "ContinuousModel.to_casadi", "ContinuousModel.to_control",
    "Model.save", "Model.to_casadi", "Model.to_control",
    "Validation.plot", "Validation.plot_output", "Validation.plot_residuals",
}  # fmt: skip


def imports_under(node, scope=()):
    """(the enclosing class and function, the module), for each import of a part of lpvc."""
    for child in ast.iter_child_nodes(node):
        names = []
        if isinstance(child, ast.Import):
            names = [alias.name for alias in child.names]
        elif isinstance(child, ast.ImportFrom):
            assert not child.level, "imports are absolute"
            names = [f"{child.module}.{alias.name}" for alias in child.names]
        yield from ((".".join(scope), ".".join(name.split(".")[1:3])) for name in names if name.split(".")[0] == "lpvc")
        is_scope = isinstance(child, (ast.ClassDef, ast.FunctionDef))
        yield from imports_under(child, (*scope, child.name) if is_scope else scope)


IMPORTS = [
    (f"{path.parent.name}.{path.stem}", scope, target)
    for path in SOURCE.glob("*/*.py")
    for scope, target in imports_under(ast.parse(path.read_text(encoding="utf-8")))
]


def place(module):
    """The top level offers everything, so it counts as the last folder, which is the command line."""
    folder = module.partition(".")[0]
    return FOLDERS.index(folder) if folder in FOLDERS else len(FOLDERS) - 1


def test_the_docs_list_every_folder():
    assert sorted(FOLDERS) == sorted(path.parent.name for path in SOURCE.glob("*/__init__.py"))


def test_only_convenience_methods_import_from_a_later_folder():
    downward = {scope or module for module, scope, target in IMPORTS if place(target) > place(module)}
    assert downward == CONVENIENCE_METHODS


def test_no_modules_import_each_other():
    graph = graphlib.TopologicalSorter()
    for module, scope, target in IMPORTS:
        if scope not in CONVENIENCE_METHODS:
            graph.add(module, target)
    assert "identification._identify" in graph.static_order()


def test_importing_loads_no_part_of_scipy_but_its_linear_algebra():
    code = "import sys, lpvc; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy.optimize", "scipy.signal", "scipy.special", "scipy.stats"} & set(loaded)
