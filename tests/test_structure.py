"""Which module may import which, and what an import costs or risks."""

import ast
import os
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["combine", "samplers", "experiments", "subposterior"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}

LAYERS = [
    ["combine.core"],
    ["combine.transport.messages"],
    ["combine.inputs"],
    ["combine.result"],
    ["combine.transport"],
    ["combine.oneshot"],
    ["combine.weighted"],
    ["combine.iterative", "combine.surrogate"],
    ["combine"],
    ["samplers.potentials", "samplers.tables"],
    ["samplers.models", "samplers.approximate"],
    ["samplers.mcmc"],
    ["samplers.shards"],
    ["samplers.fitting"],
    ["samplers.sites"],
    ["samplers"],
    ["experiments"],
    ["subposterior"],
]
"""A module may import from its own layer and from earlier ones. docs/architecture.md shows them."""


def imports_in(source):
    """Anywhere in it: in functions and under TYPE_CHECKING too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute."
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                found.add(submodule if submodule in FILES else node.module)
    return found & set(FILES)


IMPORTS = {name: imports_in(path.read_text("utf-8")) - {name} for name, path in FILES.items()}


def is_under(module, folder):
    return f"{module}.".startswith(f"{folder}.")


def layer_of(module):
    return next(i for i, layer in enumerate(LAYERS) if any(is_under(module, f) for f in layer))


def upward(imports):
    pairs = [(module, target) for module, targets in imports.items() for target in targets]
    return [(module, target) for module, target in pairs if layer_of(target) > layer_of(module)]


def test_imports_point_one_way():
    assert upward(IMPORTS) == []


def test_imports_make_no_circle():
    TopologicalSorter(IMPORTS).prepare()  # raises CycleError, which lists the circle


def test_an_upward_import_or_a_circle_inside_a_function_would_be_seen():
    late = imports_in("def f():\n    from combine import merging")
    faulty = {**IMPORTS, "combine.core.errors": late}
    assert upward(faulty) == [("combine.core.errors", "combine.merging")]
    with pytest.raises(CycleError):
        TopologicalSorter(faulty).prepare()


def test_combine_names_code_in_samplers_only_in_the_method_table_and_for_predictions():
    naming = {name for name, path in FILES.items() if '("samplers.' in path.read_text("utf-8")}
    in_combine = {name for name in naming if is_under(name, "combine")}
    assert in_combine == {"combine.methods", "combine.result.storage"}


def python(code, folder):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, env=environment)


def test_heavy_imports_wait_until_they_are_used(tmp_path):
    loaded = python("import sys, subposterior.cli; print(*sys.modules)", tmp_path).stdout.split()
    heavy = {
        "arviz_stats",
        "distributed",
        "emcee",
        "experiments",
        "formulaic",
        "joblib",
        "matplotlib",
        "numba",
        "pandas",
        "scipy",
        "walnutpie",
    }
    assert "subposterior.cli" in loaded
    assert not heavy & set(loaded)


def test_merging_never_loads_a_sibling_package(tmp_path):
    code = (
        "import sys, numpy, combine\n"
        "combine.merge(list(numpy.random.default_rng(0).normal(size=(2, 500, 1))))\n"
        "print(*sys.modules)"
    )
    assert set(python(code, tmp_path).stdout.split()) & set(PACKAGES) == {"combine"}


def test_a_users_own_experiments_file_breaks_nothing_but_compare(tmp_path):
    (tmp_path / "experiments.py").touch()
    code = (
        "from subposterior import compare, fit\n"
        "table = {'y': [1.0, 2.0, 4.0, 3.0] * 20}\n"
        "print(fit(table, 'y ~ 1', family='gaussian', rng=0).verdict)\n"
        "compare(table, 'y ~ 1', family='gaussian')"
    )
    run = python(code, tmp_path)
    assert run.stdout == "reliable\n"
    assert f"ImportError: {(tmp_path / 'experiments.py').resolve()} hides" in run.stderr


@pytest.mark.parametrize("hiding", ["combine.py", "samplers.py", "samplers/__init__.py"])
def test_a_file_that_hides_a_package_is_named_and_not_run(tmp_path, hiding):
    (tmp_path / hiding).parent.mkdir(exist_ok=True)
    (tmp_path / hiding).write_text("print('ran')")
    run = python("from subposterior import fit", tmp_path)
    assert run.stdout == ""
    assert f"ImportError: {(tmp_path / Path(hiding).parts[0]).resolve()} hides" in run.stderr


def test_a_folder_of_data_with_a_packages_name_hides_nothing(tmp_path):
    (tmp_path / "samplers").mkdir()
    assert python("from subposterior import fit", tmp_path).returncode == 0
