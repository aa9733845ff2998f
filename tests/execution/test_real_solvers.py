"""The gallery's studies of ngspice and CalculiX, against their closed forms."""

import os
import runpy
import shutil
import sys
from pathlib import Path

import pytest

import ot_rss

EXAMPLES = Path(__file__).parents[2] / "examples"


def require(program):
    if not shutil.which(program):
        (pytest.fail if os.environ.get("OT_RSS_REQUIRE_PROGRAMS") else pytest.skip)(f"{program} is not installed")


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize(("program", "script"), [("ngspice", "ngspice_yield.py"), ("ccx", "calculix_beam.py")])
def test_an_example_agrees_with_its_closed_form(program, script, monkeypatch):
    require(program)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "argv", [str(EXAMPLES / script)])
    names = runpy.run_path(str(EXAMPLES / script))
    result, (statistic,) = names["result"], names["algorithm"].getStatistics()
    assert result.hasConverged()
    # The width of 20% is 3.92 standard errors at most.
    assert result.getEstimate(statistic)[0] == pytest.approx(names["exact"], rel=4 * 0.2 / 3.92)


def test_a_measurement_that_ngspice_fails_is_a_failed_output():
    require("ngspice")
    outputs = {name: ("stdout", rf"{name}\s*=\s*(\S+)") for name in ("gain", "corner")}
    model = ot_rss.CommandModel(["ngspice", "-b", "filter.cir"], [EXAMPLES / "filter.cir"], outputs)
    with pytest.raises(RuntimeError, match=r"exit status 0.*corner could not be read") as caught:
        model({"resistance": 1.0, "capacitance": 1e-7, "supply": 5})
    shutil.rmtree(str(caught.value).rpartition("Its folder is ")[2])


def test_calculix_reads_the_whole_exponent_of_a_long_number():
    require("ccx")
    outputs = {"tip": ("cantilever.dat", r"^ +9 +\S+ +(\S+)")}
    model, load = ot_rss.CommandModel(["ccx", "cantilever"], [EXAMPLES / "cantilever.inp"], outputs), -1e-5 / 3
    tip = model({"load": load, "modulus": 2.1e11, "height": 0.03})["tip"]
    assert tip == pytest.approx(4 * load / (2.1e11 * 0.02 * 0.03**3), rel=0.01)
