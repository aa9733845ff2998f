"""What is written is what was drawn."""

import ctypes
import os
import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ot_rss
from ot_rss.decks.formats import DoesNotFit, Format, Spread
from tests.helpers import algorithm_of, python, result_of

C_LIBRARY = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
C_LIBRARY.strtod.restype = ctypes.c_double


def as_c_reads(text):
    rest = ctypes.c_char_p()
    data = ctypes.create_string_buffer(text.encode())
    value = C_LIBRARY.strtod(data, ctypes.byref(rest))
    assert not rest.value.strip()
    return value


def as_fortran_reads(field, decimals):
    """By the edit descriptor Fw.d: blanks do not count, and without a point the last d digits are decimals."""
    digits, power = re.fullmatch(r"([-+]?[\d.]+)(?:[eE]([-+]?\d+))?", field.replace(" ", "")).groups()
    return float(f"{digits}e{int(power or 0) - (0 if '.' in digits else decimals)}")


REALS = st.builds(
    lambda mantissa, power: mantissa * 10.0**power,
    st.one_of(st.floats(1, 10), st.floats(-10, -1), st.sampled_from([1.0, 2.1, 9.99996, -9.5])),
    st.one_of(st.integers(-8, 9), st.integers(-120, 120)),
)


@settings(max_examples=700)
@given(
    REALS,
    st.sampled_from(["", "+", "<", "0", " ", "#"]),
    st.integers(4, 22),
    st.integers(0, 13),
    st.sampled_from("eEfgG"),
)
def test_a_real_is_read_back_from_its_field_by_fortran_and_by_c_or_is_refused(value, flag, width, digits, kind):
    try:
        text = Format(f"{flag}{width}.{digits}{kind}").written(value, Spread())
    except DoesNotFit:
        assert len(format(value, f"{flag}#.{digits}{kind}".replace("##", "#").lstrip("<0"))) + 1 > width
        return
    asked = float(format(value, f".{digits}{kind}"))
    assert len(text) == width or (width <= digits and kind in "eEf")
    for read in (as_c_reads(text), as_fortran_reads(text, digits if kind == "f" else 3)):
        assert read == asked or read == pytest.approx(value, rel=0.005, abs=0)


@settings(max_examples=300)
@given(REALS)
def test_a_real_without_a_format_has_a_point_twelve_digits_and_at_most_twenty_characters(value):
    text = Format("").written(value, Spread())
    assert re.fullmatch(r"-?\d+\.\d+(e[-+]\d+)?", text)  # as YAML and JSON want it
    assert len(text) <= 20
    assert as_fortran_reads(text, 3) == as_c_reads(text) == pytest.approx(value, rel=5e-12, abs=0)


def echo(deck, **options):
    """A model that only fills its deck, and the list of the decks that it has filled."""
    decks = []
    Path("deck").write_text(deck)
    outputs = {"y": lambda folder: decks.append((folder / "deck").read_text()) or len(decks)}
    return ot_rss.CommandModel(python("pass"), ["deck"], outputs, **options), decks


def test_a_value_loses_a_digit_rather_than_leave_its_field():
    model, decks = echo("@a:10.4e@@b:10.4e@")
    model({"a": -1234.7, "b": 0.3})
    assert decks == ["-1.235e+033.0000e-01"]


def test_a_value_that_cannot_afford_to_fit_fails_its_run():
    with pytest.raises(
        RuntimeError, match=r"@a:7.1e@ in the template deck .* -1534.7 fits in 7 characters only as -2.e"
    ):
        echo("@a:7.1e@")[0]({"a": -1534.7})


def test_a_real_has_a_point_and_a_count_has_none_even_through_a_python_model():
    inputs = {
        "E": 210000.0,
        "tiny": 1e-5,
        "n": 8,
        "k": ot.UserDefined([[3], [4]], [1 - 1e-9, 1e-9]),
        "t": ot.Dirac(2.0),
        "x": stats.norm(),
    }
    model, decks = echo("@E@ @tiny@ @n@ @k@ @t@ @E:g@ @n:.1f@;@x@")
    result_of(model, inputs, MaximumCallsNumber=1)
    result_of(lambda x: model(x)["y"], inputs, MaximumCallsNumber=1)
    assert [deck.partition(";")[0] for deck in decks] == ["210000.0 1.0e-05 8 3 2.0 210000.0 8.0"] * 2


@pytest.mark.parametrize(
    ("deck", "law", "message"),
    [
        ("@x:.4f@", stats.norm(3.14e-4, 6e-6), r"writes 0.000\d+ as 0.0003"),
        ("@x:.6f@", stats.lognorm(0.05, scale=47e-9), "as 0.000000"),
        ("@x:.4f@", stats.loguniform(1e-6, 1), "would not get the values"),
        ("@x:.3e@", stats.norm(1000, 0.5), "would not get the values"),
        ("@x@", stats.norm(1e6, 1e-6), "would not get the values"),
        ("@x:.1f@", stats.rv_discrete(values=([1.25, 2.5], [0.5, 0.5])), "writes 1.25 as 1.2"),
        ("@x:.4f@", 3.14e-4, "as 0.0003"),
        ("@x:6.1f@", stats.norm(2e6, 1e5), "does not fit in 6 characters"),
        ("@x:d@", stats.norm(20, 2), "not a whole number"),
        ("@x:2d@", stats.poisson(90), "does not fit in 2 characters"),
        ("@x:,.2f@", stats.norm(2000, 100), "separator of thousands"),
    ],
)
def test_a_format_that_does_not_suit_its_law_is_refused_before_any_run(deck, law, message):
    model, decks = echo(f"{deck} @z@")
    with pytest.raises(ValueError, match=message):
        algorithm_of(model, {"x": law, "z": stats.norm()})
    assert not decks


@pytest.mark.parametrize(
    ("deck", "law"),
    [
        ("@x:.4f@", stats.norm(1, 0.03)),
        ("@x:.4f@", stats.uniform()),
        ("@x:10.4e@", stats.norm(0, 1000)),
        ("@x:.3e@ @x:1.6e@", stats.lognorm(2)),
        ("@x:8.3f@", stats.gumbel_r(9000, 800)),
        ("@x:.0f@ @x:4d@", stats.poisson(20)),
        ("a@b.c @m1[x] @other@ 1-@x@", stats.lognorm(1)),
    ],
)
def test_rounding_that_is_small_beside_the_spread_draws_no_word(deck, law):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert algorithm_of(echo(deck)[0], {"x": law}).getPending()[0] == []


@pytest.mark.parametrize(
    ("deck", "law"), [("@x:.0f@", stats.norm(250, 25)), ("@x:.3f@", stats.uniform()), ("@x:.3f@", stats.lognorm(1.5))]
)
def test_rounding_that_could_move_a_tail_draws_a_warning(deck, law):
    with pytest.warns(UserWarning, match="can move a small probability"):
        algorithm_of(echo(deck)[0], {"x": law})


@pytest.mark.parametrize("text", ["@2*r@", "@rload@", "@r   @", "@r/2:8.3f@", "-@r@", "x = +@r@"])
def test_arithmetic_in_a_deck_draws_a_warning_that_names_computed(text):
    with pytest.warns(UserWarning, match="computed"):
        algorithm_of(echo(f"@r@ {text}")[0], {"r": stats.norm(1, 1)})


def test_computed_values_are_formulas_numbers_and_text():
    computed = {
        "d": "2 * r",
        "area": "pi_ * d^2 / 4",
        "material": lambda x: ["steel", "béton"][x["kind"]],
        "elements": lambda x: round(10 * x["r"]),
    }
    model, decks = echo("@d@ @area:.6e@ [@material:6@] @elements@", computed=computed)
    model = ot_rss.CommandModel(
        python("pass"),
        ["deck"],
        {"y": lambda folder: decks.append((folder / "deck").read_text("utf-8")) or 1},
        computed=computed,
    )
    result = result_of(model, {"r": stats.uniform(1, 1), "kind": stats.randint(0, 2)}, MaximumCallsNumber=6)
    for deck, (r, kind) in zip(decks, np.array(result.getInputSample()), strict=True):
        d, area, material, elements = re.fullmatch(r"(\S+) (\S+) \[(.*)\] (\d+)", deck).groups()
        assert [float(d), float(area), int(elements)] == pytest.approx([2 * r, np.pi * r**2, round(10 * r)])
        assert material == ("béton " if kind else "steel ")


@pytest.mark.parametrize(
    ("deck", "computed", "message"),
    [
        ("@d@", {"d": "2 * radius"}, "(?s)d fails at r = 1.*radius"),
        ("@d@", {"d": lambda x: x["radius"]}, "d fails at r = 1: KeyError"),
        ("@d@", {"d": lambda x: None}, "not text or a finite number"),
        ("@r@", {"d": "2 * r"}, "uses d"),
        ("@d@", {"d": "2"}, "uses r"),
        ("@r@", {"r": "2 * r"}, "that of an input"),
        ("@d:.2f@", {"d": "r / 1000"}, "as 0.00"),
        ("@d:3@", {"d": lambda x: "steel" * (x["r"] > 0)}, "does not fit in 3"),
    ],
)
def test_a_slip_in_a_computed_value_is_refused_before_any_run(deck, computed, message):
    with pytest.raises(ValueError, match=message):
        algorithm_of(echo(deck, computed=computed)[0], {"r": stats.norm(1, 0.1)})


def test_an_input_that_no_function_looks_up_draws_a_warning():
    with pytest.warns(UserWarning, match="uses load"):
        algorithm_of(echo("@d@", computed={"d": lambda x: 2 * x["r"]})[0], {"r": stats.norm(), "load": stats.norm()})


def test_a_large_template_is_held_in_memory_once():
    Path("deck").write_bytes(b"@x@\n" + b"1, 0.0, 0.0\n" * 3_000_000 + b"@x@\n")
    model = ot_rss.CommandModel(python("pass"), ["deck"], {"size": lambda folder: (folder / "deck").stat().st_size})
    tracemalloc.start()
    outputs = model({"x": 1.25})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outputs == {"size": 36_000_010}
    assert peak < 1.2 * 36_000_000
