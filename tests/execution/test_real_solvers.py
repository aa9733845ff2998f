"""The gallery's studies of ngspice, gmsh and CalculiX, against their closed forms."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import ot_rss
from tests.helpers import require

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize(
    ("programs", "script"),
    [
        ("ngspice", "ngspice_yield.py"),
        ("ngspice", "ngspice_curve.py"),
        ("ccx", "calculix_beam.py"),
        ("gmsh ccx", "gmsh_disc.py"),
    ],
)
def test_an_example_agrees_with_its_closed_form(programs, script, monkeypatch):
    for program in programs.split():
        require(program)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "argv", [str(EXAMPLES / script)])
    names = runpy.run_path(str(EXAMPLES / script))
    result, (statistic,) = names["result"], names["algorithm"].getStatistics()
    assert result.hasConverged()
    # The width of 20% is 3.92 standard errors at most.
    assert result.getEstimate(statistic)[0] == pytest.approx(names["exact"], rel=4 * 0.2 / 3.92)
    assert abs(names.get("errors", np.zeros(1))).max() < 0.005  # of each run, from its closed form


def test_a_run_that_ngspice_aborts_with_status_0_fails_and_one_without_quit_can_be_accepted(tmp_path):
    require("ngspice")
    deck = tmp_path / "abort.cir"
    deck.write_text(
        "Abort\nV1 in 0 SIN(0 1 300)\nR1 in mid 1k\nR2 mid 0 1k\nB1 mid 0 I=sqrt(@a@-time*1000)\n"
        ".control\ntran 10u 1m\nmeas tran pk max v(in)\n@ending@\n.endc\n.end\n"
    )

    def model(ending, **options):
        outputs, computed = {"peak": ("stdout", r"pk\s*=\s*(\S+)")}, {"ending": lambda x: ending}
        return ot_rss.CommandModel(["ngspice", "-b", deck], [deck], outputs, computed=computed, **options)

    assert model("quit")({"a": 0.4})["peak"] < 0.7  # the peak of the part that ran
    with pytest.raises(RuntimeError, match=r"exit status 0.*aborted") as caught:
        model("quit", failure="aborted")({"a": 0.4})
    shutil.rmtree(str(caught.value).rpartition("Its folder is ")[2])
    assert model("", failure="aborted", exitCodes=(0, 1))({"a": 2.0})["peak"] == pytest.approx(1, abs=1e-3)


def test_a_measurement_that_ngspice_fails_is_a_failed_output():
    require("ngspice")
    outputs = {name: ("stdout", rf"{name}\s*=\s*(\S+)") for name in ("gain", "corner")}
    model = ot_rss.CommandModel(["ngspice", "-b", "filter.cir"], [EXAMPLES / "filter.cir"], outputs)
    with pytest.raises(RuntimeError, match=r"exit status 0.*corner could not be read") as caught:
        model({"resistance": 1.0, "capacitance": 1e-7, "supply": 5})
    shutil.rmtree(str(caught.value).rpartition("Its folder is ")[2])


def test_the_gallery_fails_a_run_that_ngspice_interrupts(tmp_path):
    require("ngspice")
    failure = re.search(r'failure = "(.*)"', (EXAMPLES / "filter.toml").read_text(encoding="utf-8"))[1]
    deck = tmp_path / "ramp.cir"
    deck.write_text(
        "Ramp\nV1 in 0 PWL(0 0 1m 1)\nR1 in 0 1k\n"
        ".control\nstop when v(in) > @stop@\ntran 10u 1m\nmeas tran pk max v(in)\nquit\n.endc\n.end\n"
    )
    outputs = {"peak": ("stdout", r"pk\s*=\s*(\S+)")}
    model = ot_rss.CommandModel(["ngspice", "-b", deck], [deck], outputs, failure=failure)
    assert model({"stop": 2.0})["peak"] == pytest.approx(1)
    with pytest.raises(RuntimeError, match=r"exit status 0.*interrupted") as caught:
        model({"stop": 0.5})
    shutil.rmtree(str(caught.value).rpartition("Its folder is ")[2])


def test_the_gallery_reads_the_deflection_although_the_forces_are_printed_after_it(tmp_path):
    require("ccx")
    pattern = re.search(r"pattern = '(.*)'", (EXAMPLES / "cantilever.toml").read_text(encoding="utf-8"))[1]
    deck = tmp_path / "cantilever.inp"
    deck.write_text((EXAMPLES / deck.name).read_text().replace("\nU\n", "\nU,RF\n"))
    model = ot_rss.CommandModel(["ccx", "cantilever"], [deck], {"tip": ("cantilever.dat", pattern)})
    tip = model({"load": 250.0, "modulus": 2.1e11, "height": 0.03})["tip"]
    assert tip == pytest.approx(4 * 250 / (2.1e11 * 0.02 * 0.03**3), rel=0.01)


def test_calculix_reads_the_whole_exponent_of_a_long_number():
    require("ccx")
    outputs = {"tip": ("cantilever.dat", r"^ +9 +\S+ +(\S+)")}
    model, load = ot_rss.CommandModel(["ccx", "cantilever"], [EXAMPLES / "cantilever.inp"], outputs), -1e-5 / 3
    tip = model({"load": load, "modulus": 2.1e11, "height": 0.03})["tip"]
    assert tip == pytest.approx(4 * load / (2.1e11 * 0.02 * 0.03**3), rel=0.01)
