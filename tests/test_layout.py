"""A folder imports only from those above it in docs/development.md, and no modules import each other.

Code that is not about one kind of scheduling reaches them all through their interface.
"""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src" / "lpvc"
FOLDERS = re.findall(r"^    (\w+)/ ", (SOURCE.parents[1] / "docs" / "development.md").read_text(encoding="utf-8"), re.M)
CONVENIENCE_METHODS = {
    "ContinuousModel.export", "ContinuousModel.to_casadi", "ContinuousModel.to_control",
    "Controller.export", "Controller.report", "Controller.save", "Controller.to_control",
    "Controller.__getstate__", "Controller.__setstate__",
    "Covariances.load", "Covariances.save", "Data.from_frame",
    "Fit.plot_bode", "Fit.plot_modes", "Fit.plot_orders", "Fit.plot_output", "Fit.plot_poles",
    "Fit.plot_singular_values", "Fit.report", "Fit.save", "Fit.__getstate__", "Fit.__setstate__",
    "Fit.compare", "Fit.tracker", "Fit.update", "FrequencyValidation.plot",
    "Plan.plot", "Plan.save", "Tracker.export",
    "Model.certify", "Model.spectral_radius", "Model.vertices",
    "Model.plot_bode", "Model.plot_modes", "Model.plot_poles", "Model.plot_scheduling", "Model.plot_step",
    "Model.export", "Model.save", "Model.to_casadi", "Model.to_control", "Model.to_state_space",
    "Validation.plot", "Validation.plot_output", "Validation.plot_residuals",
}  # fmt: skip
# These stay in their folder, but delegate to a module that imports their class.
DELEGATING_METHODS = {"Fit._plant", "Fit.band", "Fit.sample", "Model.to_continuous"}
MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in SOURCE.rglob("*.py")
}
# These may ask which kind of scheduling a model has: the kinds themselves, and what computes or writes each in its way.
KNOW_THE_KINDS = {"scheduling", "_kernels", "export", "_released"}
KINDS = {"AffineScheduling", "PolynomialScheduling", "OutputScheduling", "LearnedScheduling"}
PROPERTIES_OF_KINDS = {"polynomials", "scheduling_map", "self_scheduling"}


def nodes_under(node, scope=()):
    """(the enclosing class and function, the node), for all that can run."""
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if is_for_types else ast.iter_child_nodes(node):
        yield ".".join(scope), child
        is_scope = isinstance(child, (ast.ClassDef, ast.FunctionDef))
        yield from nodes_under(child, (*scope, child.name) if is_scope else scope)


def imported_by(node):
    """The modules of lpvc that a node imports, or imports from. The top level is ""."""
    names = []
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    for package, _, name in (name.partition(".") for name in names):
        if package == "lpvc":
            yield name if name in MODULES else name.rpartition(".")[0]


IMPORTS = [
    (module, scope, target)
    for module, tree in MODULES.items()
    if module.partition(".")[0] in FOLDERS
    for scope, node in nodes_under(tree)
    for target in imported_by(node)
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
        if scope not in CONVENIENCE_METHODS | DELEGATING_METHODS:
            graph.add(module, target)
    assert {"identification._identify", "estimation.passes._source"} <= set(graph.static_order())


def asks_for_the_kind(node):
    if isinstance(node, ast.Attribute):
        # The command line's options have one of that name.
        return node.attr in PROPERTIES_OF_KINDS and ast.unparse(node.value) != "options"
    is_type_test = isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
    if is_type_test or isinstance(node, (ast.Compare, ast.MatchClass)):
        return not KINDS.isdisjoint(re.findall(r"\w+", ast.unparse(node)))
    return False


def test_no_other_code_asks_which_kind_of_scheduling_a_model_has():
    asking = {}
    for module, tree in MODULES.items():
        for scope, node in nodes_under(tree):
            if asks_for_the_kind(node) and scope not in {f"Model.{name}" for name in PROPERTIES_OF_KINDS}:
                asking.setdefault(module.partition(".")[0], []).append(f"{module}, line {node.lineno}")
    assert "export" in asking
    assert {folder: places for folder, places in asking.items() if folder not in KNOW_THE_KINDS} == {}


def test_those_kinds_are_all_that_there_are():
    classes = (node for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert {node.name for node in classes if "Scheduling" in map(ast.unparse, node.bases)} == KINDS


def test_importing_loads_no_part_of_scipy_but_its_linear_algebra():
    code = "import sys, lpvc; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy.optimize", "scipy.signal", "scipy.special", "scipy.stats"} & set(loaded)
