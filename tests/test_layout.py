import ast
import graphlib
import re
import sys
import tomllib
from collections import Counter

import pytest

from tests.problems import ROOT

SOURCES = {path: path.read_text("utf-8") for path in (ROOT / "sjde_jax").rglob("*.py")}
ORDER = [
    "_core",
    "tables",
    "models",
    "decision",
    "cost",
    "sequential",
    "planning",
    "monitoring",
    "recordings",
    "applications",
    "io",
    "plots",
    "cli",
    "benchmark",
]


def test_imports_point_one_way():
    sources = [path for path in (ROOT / "sjde_jax").rglob("*.py") if path != ROOT / "sjde_jax" / "__init__.py"]
    assert len(sources) > 20
    for path in sources:
        layer = ORDER.index(path.relative_to(ROOT / "sjde_jax").parts[0].removesuffix(".py"))
        assert all(
            ORDER.index(name) <= layer for name in re.findall(r"from sjde_jax\.(\w+)", path.read_text("utf-8"))
        ), path


def test_no_modules_import_each_other_even_for_their_types():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): text for path, text in SOURCES.items()}
    imports = {
        name: {
            module
            for node in ast.walk(ast.parse(text))
            if isinstance(node, ast.ImportFrom)
            for module in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if module in modules
        }
        for name, text in modules.items()
    }
    assert "sjde_jax.models.history" in imports["sjde_jax.models.base"]
    graphlib.TopologicalSorter(imports).prepare()  # which raises at a cycle


@pytest.mark.parametrize(
    ("private", "owner", "example"),
    [
        (
            r"\b(?:model|truth|radio)\._[a-z]|(?:isinstance|hasattr)\((?:\w+\.)?(?:model|truth),",
            "models",
            "model._loss",
        ),
        (r"\brule\._[a-z]", None, "plan.rule._schedule"),
        (r"\bbelief\._[a-z]", "belief.py", "belief._inference"),
    ],
)
def test_no_layer_reaches_into_a_model_a_rule_or_a_belief(private, owner, example):
    outside = {path: text for path, text in SOURCES.items() if owner not in path.relative_to(ROOT).parts}
    assert [path.name for path, text in outside.items() if re.search(private, text)] == []
    assert re.search(private, example)


def test_no_two_classes_share_a_name():
    names = Counter(name for text in SOURCES.values() for name in re.findall(r"^class (\w+)", text, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


def test_what_a_module_imports_as_it_loads_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    names = [re.match(r"[\w-]+", line)[0].removeprefix("python-").replace("-", "_") for line in project["dependencies"]]
    known = {"sjde_jax", "bs4", *names, *sys.stdlib_module_names}
    for path in (ROOT / "sjde_jax").rglob("*.py"):
        imported = re.findall(r"^(?:import (\w+)|from (\w+)[\w.]* import )", path.read_text("utf-8"), re.MULTILINE)
        assert {"".join(either) for either in imported} <= known, path
