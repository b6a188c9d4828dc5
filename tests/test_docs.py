import re

import pytest

import sjde_jax as sj
from tests.problems import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.usefixtures("lax_ranks")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    """A comment `# -> text` states what the page's code prints."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, str(page), "exec"), {})
    printed, claims = capsys.readouterr().out, re.findall(r"# -> (.*)", code)
    assert claims
    assert [claim for claim in claims if claim not in printed] == [], printed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [name for module in (sj, sj.baselines, sj.plots, sj.radio, sj.grid) for name in module.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
