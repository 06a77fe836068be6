import re

import pytest

from tests.support import ROOT, output_of, python

PAGES = sorted((ROOT / "docs").glob("*.md"))


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_readmes_examples_run_in_a_fresh_interpreter():
    printed = output_of(
        python("-W", "error::RuntimeWarning", "-c", "\n".join(examples(ROOT / "README.md")))
    )
    assert "1899  jump in level" in printed
    assert "1913" in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_manuals_examples_run(page):
    names = {"__name__": "example"}
    exec("\n".join(examples(page)), names)
    assert "rk" in names


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *PAGES]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
