"""The code in the README and the guides runs, and prints what the page shows."""

import math
import re
from pathlib import Path

import pytest

import ot_rss

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    page.name: text
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python\n" in (text := page.read_text(encoding="utf-8"))
}

# A block of Python, and the block of text right after it if there is one.
EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```$(?:\n+```text\n(?P<shown>.*?)^```$)?", re.DOTALL | re.MULTILINE)
# The digits in a name such as y0 are not a number. Commas may group the thousands.
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
INTERVAL = re.compile(r"\[(-?[\d.]+(?:e[-+]?\d+)?), (-?[\d.]+(?:e[-+]?\d+)?)\]")

# Another machine or library version can choose other runs, which moves an estimate within its interval.
ESTIMATE_TOLERANCE = 0.15
# A guided study may also take one stage more or less, which changes its runs by about a quarter.
RUNS_TOLERANCE = 0.35


def words(line):
    return NUMBER.sub("#", line).split()


def numbers_agree(shown, printed, tolerance):
    # A rounded number near zero, such as 0.01, may differ by one in its last digit.
    rounding = 0.0
    if "." in shown and "e" not in shown:
        decimals = len(shown.partition(".")[2])
        rounding = 1.5 * 10.0**-decimals
    shown_value = float(shown.replace(",", ""))
    printed_value = float(printed.replace(",", ""))
    return math.isclose(shown_value, printed_value, rel_tol=tolerance, abs_tol=rounding)


def intervals_agree(shown, printed):
    """Whether two intervals of one answer overlap, and are within a factor of three in width."""
    lower, upper = zip(map(float, shown), map(float, printed), strict=True)
    narrower, wider = sorted(high - low for low, high in zip(lower, upper, strict=True))
    return max(lower) <= min(upper) and wider <= 3 * narrower


def lines_agree(shown, printed):
    if words(shown) != words(printed):
        return False
    if not all(map(intervals_agree, INTERVAL.findall(shown), INTERVAL.findall(printed))):
        return False
    tolerance = RUNS_TOLERANCE if "runs" in shown.lower() else ESTIMATE_TOLERANCE
    pairs = zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    return all(numbers_agree(*pair, tolerance) for pair in pairs)


def outputs_agree(shown, printed):
    """Whether the two texts have the same lines and words, and nearly the same numbers."""
    shown_lines = shown.strip().splitlines()
    printed_lines = printed.strip().splitlines()
    return len(shown_lines) == len(printed_lines) and all(map(lines_agree, shown_lines, printed_lines))


def check_page(name, text, capsys):
    """Run the examples of a page in order, as one script, and compare the output of each with the page."""
    namespace = {}
    for example in EXAMPLE.finditer(text):
        line = text.count("\n", 0, example.start()) + 1
        exec(compile("\n" * line + example["code"], name, "exec"), namespace)
        printed = capsys.readouterr().out
        shown = example["shown"] or ""
        assert outputs_agree(shown, printed), f"{name}:{line} prints\n{printed}\nbut the page shows\n{shown}"


@pytest.mark.filterwarnings("error::UserWarning", "ignore:There is no estimate yet")
@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_a_page_prints_what_the_page_shows_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    check_page(page, PAGES[page], capsys)


@pytest.mark.parametrize(
    "page",
    [
        "```python\nprint('mean 2')\n```\n",
        "```python\nprint('mean 2')\n```\n\n```text\nmean 3\n```\n",
        "```python\nprint('mean 2')\n```\n\nIt prints:\n\n```text\nmean 2\n```\n",
        "```python\nmean = 2\n```\n\n```text\nmean 2\n```\n",
    ],
    ids=["no output shown", "wrong output", "output not right after the code", "nothing printed"],
)
def test_a_page_that_does_not_show_its_output_fails(page, capsys):
    with pytest.raises(AssertionError, match="but the page shows"):
        check_page("page.md", page, capsys)


@pytest.mark.parametrize(
    ("shown", "printed", "agree"),
    [
        ("y0  4.795e-06  [4.6e-06, 4.9e-06]", "y0 4.81e-06 [4.7e-06, 5e-06]", True),
        ("Runs: 48", "Runs: 60", True),
        ("Runs: 960", "Runs: 1,024", True),
        ("share 0.00", "share -0.01", True),
        ("Runs: 48", "Runs: 96", False),
        ("mean 48", "mean 60", False),
        ("191.66 [191.63, 191.69]", "190.66 [190.63, 190.69]", False),
        ("191.66 [191.63, 191.69]", "191.66 [191.33, 191.99]", False),
        ("mean 1.52", "mean -1.52", False),
        ("mean 1.52", "mean nan", False),
        ("share 0.00", "share 0.05", False),
        ("y0 4.8e-06", "y0 4.8e-07", False),
        ("y10 4.8e-06", "y11 4.8e-06", False),
        ("Stop reason: converged", "Stop reason: budget", False),
        ("mean 2", "mean 2\nWarning", False),
    ],
)
def test_words_must_be_equal_and_numbers_close(shown, printed, agree):
    assert outputs_agree(shown, printed) == agree


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/reference.rst").read_text(), re.MULTILINE)
    public = {*ot_rss.__all__, *ot_rss.diagnostics.__all__, *ot_rss.usecases.__all__} - {"diagnostics", "usecases"}
    assert sorted(listed) == sorted(public)
