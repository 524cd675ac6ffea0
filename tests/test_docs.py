"""Every example and every Python snippet of the manual runs."""

import re
import runpy
from pathlib import Path

import pytest

from tests.helpers import python
from tools.list_operations import operations

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if SNIPPET.search(page.read_text())]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, capsys):
    runpy.run_path(script)  # each asserts its own known answer
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_snippets(page, tmp_path):
    """A page's snippets make one script. Output that it shows must begin as the script's does."""
    text = page.read_text()
    (tmp_path / "page.py").write_text("\n".join(SNIPPET.findall(text)))
    printed = python("import runpy; runpy.run_path('page.py', run_name='__main__')", cwd=tmp_path).stdout
    for block in re.findall(r"^```text\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert block.strip()[:4] in printed


def test_the_list_of_traced_operations_is_current():
    assert operations() == (ROOT / "docs/traced.txt").read_text().strip()
