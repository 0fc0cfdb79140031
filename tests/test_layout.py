"""Imports run one way, and what must be trusted needs no search."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import statsmodels_stability
from statsmodels_stability.methods import METHODS, search_classes

PACKAGE = Path(statsmodels_stability.__file__).parent
# Each may import only those after it.
LAYERS = [
    *("__init__", "tables", "table_rows", "table_cells", "mixin", "api", "arguments", "paper"),
    *("results", "report", "search", "methods", "budgets", "proofs", "models", "design", "support"),
]
TRUSTED = ("proofs", "models", "design")


def imports(path):
    """Every module that a file imports, anywhere in it, as a tuple of names."""
    here = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (("", alias.name.split(".")[0]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield "", node.module.split(".")[0]
        elif isinstance(node, ast.ImportFrom):
            base = (
                *here[: len(here) + 1 - node.level],
                *filter(None, (node.module or "").split(".")),
            )
            is_folder = PACKAGE.joinpath(*base).is_dir()
            yield from ((*base, alias.name) if is_folder else base for alias in node.names)


GRAPH = {
    p.relative_to(PACKAGE).with_suffix("").parts: set(imports(p)) for p in PACKAGE.rglob("*.py")
}


def test_imports_run_one_way():
    upward = [
        (module, used)
        for module, uses in GRAPH.items()
        for used in uses
        if used[0] and LAYERS.index(used[0]) < LAYERS.index(module[0])
    ]
    assert not upward
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) > len(GRAPH)


def users(library):
    return {module for module, uses in GRAPH.items() if ("", library) in uses}


def test_libraries_stay_behind_their_interfaces():
    assert users("pyscipopt") == {("search", "solver")}
    outside = {
        m for m in users("statsmodels") | users("patsy") if m[:2] != ("models", "statsmodels")
    }
    assert outside == {("mixin",), ("report", "appended")}
    assert not any(module[0] in TRUSTED for module in users("joblib") | users("time"))


def test_verifying_loads_no_search_and_no_solver():
    script = (
        "import sys; sys.modules['pyscipopt'] = None\n"
        "from saved_cases import CASES\n"
        "from statsmodels_stability import StabilityResults\n"
        "for name, (fit, _) in CASES.items():\n"
        "    assert StabilityResults.from_json(f'fixtures/v1/{name}.json').verify(fit())\n"
        "assert not [name for name in sys.modules if 'statsmodels_stability.search' in name]"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent).returncode == 0


def test_a_new_file_loads_no_legacy_checker(tmp_path):
    script = (
        "import sys\n"
        "from saved_cases import CASES\n"
        "from statsmodels_stability import StabilityResults, finite_sample_stability\n"
        "for name, (fit, options) in CASES.items():\n"
        "    finite_sample_stability(fit(), **{**options, 'effort': 0.02}).to_json(sys.argv[1])\n"
        "    assert StabilityResults.from_json(sys.argv[1]).verify(fit())\n"
        "assert not [name for name in sys.modules if 'proofs.legacy' in name]"
    )
    command = [sys.executable, "-c", script, str(tmp_path / "audit.json")]
    assert subprocess.run(command, cwd=Path(__file__).parent).returncode == 0


def test_the_scheduler_and_the_format_name_no_method():
    generic = [("search", "one_coefficient"), ("search", "schedule"), ("search", "ranges")]
    generic += [("search", "lower", "shared", name) for name in ("board", "climb")]
    for module in generic:
        searches = [used for used in GRAPH[module] if used[:2] == ("search", "lower")]
        assert all(used[2] == "shared" for used in searches)
        checkers = {used[2] for used in GRAPH[module] if used[:2] == ("proofs", "methods")}
        assert checkers <= {"enumeration"}


def test_a_method_has_one_name():
    assert len(search_classes()) == sum(method.search is not None for method in METHODS)
    for method in METHODS:
        name = "quadratic" if method.implies else method.name
        module = name.replace(" ", "_").replace("-", "_")
        for folder in (PACKAGE / "proofs" / "methods", PACKAGE / "search" / "lower"):
            assert (folder / module).is_dir() or (folder / f"{module}.py").is_file()
        page = Path(__file__).parents[1] / "docs" / "methods" / f"{name.replace(' ', '-')}.md"
        assert page.is_file()
        assert not method.search or method.search.split(".")[0] == module
        if method.certificate:
            assert method.certificate.__name__ == module.title().replace("_", "")


def test_trusted_code_keeps_no_registry():
    assert not any(module[0] in TRUSTED for module in users("weakref"))
