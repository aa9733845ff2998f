import re
from pathlib import Path

import pytest

import ot_rss

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    page.name: "\n".join(blocks)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))
}


@pytest.mark.filterwarnings("error::UserWarning", "ignore:There is no estimate yet")
@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_a_page_runs_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(PAGES[page], page, "exec"), {})


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/reference.rst").read_text(), re.MULTILINE)
    public = {*ot_rss.__all__, *ot_rss.diagnostics.__all__, *ot_rss.usecases.__all__} - {"diagnostics", "usecases"}
    assert sorted(listed) == sorted(public)
