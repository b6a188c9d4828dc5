import ast
import inspect
import re
import textwrap
from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax._core.arrays import to_host
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.tilts import can_tilt
from sjde_jax.models.forecast import forecaster_of
from sjde_jax.models.information import source_of
from sjde_jax.models.likelihood import fixed_values_of
from sjde_jax.models.posteriors import Countable
from sjde_jax.models.predictive import predictive_of
from sjde_jax.models.score import score_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.sums import arm_law_of, pair_law_of, sum_law_of
from sjde_jax.models.traits import traits_of
from sjde_jax.models.variants import at_resolution
from sjde_jax.sequential.designs import as_design
from tests.problems import ROOT, general_pair

MODULES = sj, sj.baselines, sj.plots, sj.radio, sj.grid
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def agrees(line, claim):
    """Words must be equal. A number may be off by half its last digit, or by what follows its ±."""
    words, claimed = line.split(), re.findall(r"(\S+)(?: ± (\S+))?", claim)

    def is_close(word, stated, tolerance):
        if not re.fullmatch(r"-?\d[\d.e-]*", stated):
            return word == stated
        return abs(float(word) - float(stated)) <= float(tolerance or 10.0 ** Decimal(stated).as_tuple().exponent / 2)

    return len(words) == len(claimed) and all(is_close(word, *pair) for word, pair in zip(words, claimed, strict=True))


def test_the_comparison_is_exact():
    assert agrees("met 0.0984 4.58", "met 0.098 4.5 ± 0.1")
    assert not any(agrees(line, "met 0.098") for line in ("met 0.0986", "unmet 0.098", "met 0.098 1", "met nan"))


def marks_of(page):
    is_sampled = page.stem in ("general", "extending")
    return [pytest.mark.example] * (page.stem != "README") + [pytest.mark.compile_bound] * is_sampled


@pytest.mark.usefixtures("lax_ranks")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=marks_of(page)) for page, text in PAGES.items() if "```python" in text],
)
def test_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL))
    exec(compile(code, str(page), "exec"), {"__name__": page.stem})
    plt.close("all")
    pairs = list(zip(capsys.readouterr().out.splitlines(), re.findall(r"# -> (.*)", code), strict=True))
    assert pairs
    assert [pair for pair in pairs if not agrees(*pair)] == []


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_public_name_is_documented():
    overview = PAGES[ROOT / "docs" / "api.md"].split("## Reference")[0]
    names = [name for module in MODULES for name in module.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", overview)] == []
    assert set(re.findall(r"::: sjde_jax\.(\w+)", PAGES[ROOT / "docs" / "api.md"])) == set(sj.__all__)


def public_objects():
    found = [getattr(module, name) for module in MODULES for name in module.__all__]
    return [one for one in found if not inspect.ismodule(one)]


def test_every_public_name_has_an_example():
    """The examples run as doctests."""
    assert [one.__name__ for one in public_objects() if "Examples:" not in one.__doc__] == []


def test_no_public_argument_or_result_is_typed_any():
    def is_untyped(function):
        arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
        named = [*arguments.args.args, *arguments.args.kwonlyargs]
        return "Any" in [ast.unparse(x) for x in (*(one.annotation for one in named), arguments.returns) if x]

    functions = [one for one in public_objects() if inspect.isfunction(one)]
    for cls in filter(inspect.isclass, public_objects()):
        functions += [one for name, one in vars(cls).items() if inspect.isfunction(one) and not name.startswith("_")]
    assert len(functions) > 60
    assert [one.__qualname__ for one in functions if is_untyped(one)] == []


class Own(sj.Model):
    num_hypotheses, num_params = 2, 1
    sample_prior = sample_reading = infer = None


class OwnFilter(Own, sj.RecursiveModel):
    initial_state, condition, posterior_in = staticmethod(lambda: 0.0), None, None


POINTS = sj.LinearGaussian([0, 1], 0)
ROWS = {
    "`Binomial`, `Poisson`": [sj.Binomial([0.2, 0.6]), sj.Poisson([1, 2])],
    "the same, for two arms": [sj.Binomial([[0.2, 0.2], [0.2, 0.6]])],
    "`LinearGaussian`, one real parameter": [POINTS],
    "`LinearGaussian`, `IndependentGaussian`": [sj.LinearGaussian(np.eye(2), 1), sj.IndependentGaussian(np.eye(2), 1)],
    "`MultiMatrixGaussian`": [sj.MultiMatrixGaussian([[[1]], [[2]]], [1, 1], 1)],
    "`UnknownNoise`": [sj.UnknownNoise(POINTS)],
    "`Drifting`, `CorrelatedNoise`": [sj.Drifting(sj.LinearGaussian([0, 1], 1), 0.9), sj.CorrelatedNoise(POINTS, 0.5)],
    "`GeneralModel`, by quadrature": [at_resolution(general_pair(), 0)],
    "`GeneralModel`, sampled": [general_pair(num_particles=16)],
    "a subclass of `Model` or `RecursiveModel`": [Own(), OwnFilter()],
}


def features_of(model):
    """By the questions that the planner itself asks."""
    H = {0: None, None: np.ones(())}.get(shapes_of(model).H_ndim, np.eye(model.num_params))

    def is_accepted(call):
        try:
            call()
        except sj.InputError:
            return False
        return True

    source = source_of(model, as_design(H, model, 4).information(model, 4), means=False)
    answers = [
        is_accepted(lambda: score_of(model)),
        can_tilt(source, Sampling(2**16), False) or isinstance(source, Countable),
        is_accepted(
            lambda: forecaster_of(to_host(model), as_design(sj.Menu([1 if H is None else H]), model, 4).options)
        ),
        traits_of(model).has_exact_posteriors,
        is_accepted(lambda: predictive_of(model)),
        is_accepted(lambda: fixed_values_of(model)),
        arm_law_of(model) is not None,
    ]
    exact = "yes" if sum_law_of(model) else "with `at`" if pair_law_of(model) else "no"
    return [exact, *("yes" if answer else "no" for answer in answers)]


def test_the_table_of_what_each_model_supports_is_true():
    table = PAGES[ROOT / "docs" / "models.md"].split("| Model | Exact plans |")[1].split("\n\n")[0]
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()[2:]]
    assert [row[0] for row in rows] == list(ROWS)
    for name, *claims in rows:
        assert [features_of(model) for model in ROWS[name]] == [claims] * len(ROWS[name]), name
        is_always_compiled = "GeneralModel" in name or "subclass" in name  # as the text below the table says
        assert {bool(model.__needs_jax__) for model in ROWS[name]} == {is_always_compiled}, name
