"""The docs and the package structure."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

from combine import METHODS

ROOT = Path(__file__).parents[1]
LAYERS = ["combine", "samplers", "experiments", "subposterior"]


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/fitting.md",
        "docs/methods.md",
        "docs/draws.md",
        "docs/iterative.md",
        "docs/hierarchical.md",
        "docs/glm-ep.md",
        "docs/mixed.md",
    ],
)
def test_code_in_the_docs_runs(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)
    namespace = {"__name__": "__main__"}
    exec("\n".join(blocks), namespace)
    assert namespace["post"].reliable


def test_the_docs_list_the_method_table():
    page = (ROOT / "docs" / "methods.md").read_text("utf-8")
    for row in METHODS.values():
        options = [f"`{name}`" for name in [*inspect.signature(row.function).parameters][1:]]
        start = f"| `{row.name}` | {row.needs} | {row.description} |"
        if link := re.search(re.escape(start) + r" \[\w+\]\((.+?)#", page):
            linked = (ROOT / "docs" / link[1]).read_text("utf-8")
            assert [option for option in options if option[:-1] not in linked] == []
        else:
            assert f"{start} {', '.join(options)}".strip() + " |" in page


@pytest.mark.parametrize("package", LAYERS[:-1])
def test_imports_point_one_way(package):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [node.module] if hasattr(node, "module") else [n.name for n in node.names]
                imported |= {module.partition(".")[0] for module in modules}
    assert package in imported
    assert not imported & set(LAYERS[LAYERS.index(package) + 1 :])


def test_heavy_imports_wait_until_they_are_used():
    code = "import sys, subposterior.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT
    )
    heavy = {
        "numba",
        "pandas",
        "formulaic",
        "joblib",
        "emcee",
        "arviz_stats",
        "matplotlib",
        "distributed",
        "walnutpie",
        "scipy",
    }
    assert not heavy & set(loaded.stdout.split())
