import re
import sys
import tomllib

from tests.problems import ROOT

ORDER = [
    "_core",
    "tables",
    "models",
    "decision",
    "cost",
    "sequential",
    "planning",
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


def test_only_the_models_know_what_kind_a_model_is():
    private = re.compile(r"\b(?:model|truth|radio)\._[a-z]|(?:isinstance|hasattr)\((?:\w+\.)?(?:model|truth),")
    sources = [path for path in (ROOT / "sjde_jax").rglob("*.py") if "models" not in path.relative_to(ROOT).parts]
    assert [path.name for path in sources if private.search(path.read_text("utf-8"))] == []
    assert private.search("model._loss")


def test_what_a_module_imports_as_it_loads_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    names = [re.match(r"[\w-]+", line)[0].removeprefix("python-").replace("-", "_") for line in project["dependencies"]]
    known = {"sjde_jax", *names, *sys.stdlib_module_names}
    for path in (ROOT / "sjde_jax").rglob("*.py"):
        imported = re.findall(r"^(?:import (\w+)|from (\w+)[\w.]* import )", path.read_text("utf-8"), re.MULTILINE)
        assert {"".join(either) for either in imported} <= known, path
