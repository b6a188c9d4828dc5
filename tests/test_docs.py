import re
from decimal import Decimal

import matplotlib.pyplot as plt
import pytest

import sjde_jax as sj
from tests.problems import ROOT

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


@pytest.mark.usefixtures("lax_ranks")
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text], ids=lambda x: x.name)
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
    names = [name for module in (sj, sj.baselines, sj.plots, sj.radio, sj.grid) for name in module.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", PAGES[ROOT / "docs" / "api.md"])] == []
    assert set(re.findall(r"::: sjde_jax\.(\w+)", PAGES[ROOT / "docs" / "reference.md"])) == set(sj.__all__)
