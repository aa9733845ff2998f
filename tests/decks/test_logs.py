"""What is read is a whole number, and the solver's last word."""

import re
import tracemalloc
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ot_rss.decks import patterns
from ot_rss.decks.logs import Log
from ot_rss.decks.matching import picked
from ot_rss.decks.patterns import Pattern


def read(text, pattern, pick="last"):
    if text is not None:
        Path("log").write_bytes(text if isinstance(text, bytes) else text.encode())
    return picked(Pattern(re.compile(pattern)), Log(Path("log"), "log"), pick)


MARGIN, NUMERIC = r"MARGIN\s+(\S+)", r"c = ([-+.\dE]+)"


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("c = 1\rc = 2\r", r"^c = (\S+)$", 2),
        ("c = 1\nc = 2\n", re.compile(r"^c = (\S+)"), 2),
        ("c = 1.5D+03\n", r"c = (\S+)", 1500),
        ("c = 2.9-241\n", r"c = (\S+)", 2.9e-241),
        ("c = 1,05999994\n", r"c = (\S+)", 1.05999994),
        ("c = 0,25\nc = 1,234\n", r"c = (\S+)", 1.234),
        ("c = 1,234.5\n", r"c = (\S+)", 1234.5),
        ("c = \u22121.5\n", r"c = (\S+)", -1.5),
        ("phase 89.76°\n".encode("cp1252"), r"phase (\S+)°", 89.76),
        ("phase 89.76°\r\n".encode("utf-16"), r"phase (\S+)°$", 89.76),
        ("\ufeffc = 3\n", r"^c = (\S+)", 3),
        ("c = 1.5", r"c = (\S+)", 1.5),
        ("a = 1\nc = 1.5", r"c = (\S+)\Z", 1.5),
        ("MARGIN\n 12.5\n", MARGIN, 12.5),
        ("stress 12.5 MPa\nstress analysis finished\nstress range 4\n", r"stress\s+([\d.]+)", 12.5),
        ("MARGIN 12.5\nMARGIN_2 5\nMARGINAL 3\nMARGIN2 7\n", MARGIN, 12.5),
        ("T = 300 K\nT = 27 C\n", r"T = (\S+) K", 300),
        ("c = 1.5\nfunc = main\n", NUMERIC, 1.5),
        ("c = 1.5, d = 2\n", NUMERIC, 1.5),
        ("1.5,2.5\n", r"^([\d.]+)", 1.5),
        ("7,12\n", r"^(\d+),", 7),
        ("took 15. Done\n", r"took (\d+)", 15),
        ("MASS.......12.5\n", r"MASS\.+([\d.]+)", 12.5),
        ("U-1.235e+033.0000e-01\n", r"^U.{10}(.{10})", 0.3),
        ("x\n" * 100_000 + "y = 4\n" + "x\n" * 50_000, r"(?s).*y = (\S+)", 4),
        ("RESULT\n3.5\nEND OF RESULT\n", r"^RESULT\s+(\S+)", 3.5),
        ("Mass 12.5\nMass matrix: no errors\nMass (kg)\n", r"Mass\s+([-+.\dE]+)", 12.5),
        ("1,2,3\n4,5,6\n", r"^\d+,(\d+)", 5),
        ("2.0,350.125\n", r"([\d.]+)$", 350.125),
        ("c = 1.7\n-------", NUMERIC, 1.7),
        (" 9 1.0 2.0\n 95 1.0 3.0\n 9.5 1.0 4.0\n", r"^ +9 +\S+ +(\S+)", 2),
        (" 9 2.0\n 95 3.0\n 9.5 4.0\n", r"^ +9 +(\S+)", 2),
        ("peak at 12.5 Hz\nall in Hz\n", r"([\d.]+) Hz", 12.5),
        ("STRESS 1.0\nSTRESS1250.5 7\n", r"^STRESS *(\S+)", 1250.5),
        ("N12 3\n", r"N(\d+)", 12),
        ("S = 1.0\nS = 2.0\n", r"(?<=S = )[\d.]+", 2),
    ],
    ids=lambda each: ascii(each)[:30],
)
def test_the_last_value_is_read(text, pattern, value):
    assert read(text, pattern) == value


@pytest.mark.parametrize(
    ("text", "pattern", "line"),
    [
        ("MARGIN   12.500\nMARGIN-1234.500\n", MARGIN, "MARGIN-1234.500"),
        ("MARGIN   12.500\nMARGIN12345.500\n", MARGIN, "MARGIN12345.500"),
        ("MARGIN   12.500\nMARGIN*********\n", MARGIN, "MARGIN*********"),
        ("MARGIN   12.500\nMARGIN\n", MARGIN, "MARGIN"),
        ("MARGIN   12.500\nMARGIN\n 100 iterations\n", MARGIN, "100 iterations"),
        ("MARGIN   12.500\nMARGIN not computed\n", r"MARGIN\s+([\d.]+)", "MARGIN not computed"),
        ("MARGIN   12.500\nMARG", MARGIN, "MARG"),
        ("c = 1\nc = NaN\n", NUMERIC, "c = NaN"),
        ("c = 1\nc =-2\n", NUMERIC, "c =-2"),
        ("c = 1\nc = -2\n", r"c = ([\d.]+)", "c = -2"),
        ("1.5 Hz\n***** Hz\n", r"([\d.]+) Hz", "***** Hz"),
        ("c = 1.5D+03\n", NUMERIC, "c = 1.5D+03"),
        ("c = 2.9-241\n", r"c = ([\d.]+)", "c = 2.9-241"),
        ("c = 1,75\n", NUMERIC, "c = 1,75"),
        ("c = 1,234\n", r"c = (\S+)", "c = 1,234"),
        ("c = 1.#INF\n", NUMERIC, "c = 1.#INF"),
        ("c = 1.0E+08\nc = 2.3456", NUMERIC, "c = 2.3456"),
        ("c = -1.5\n", r"c\D+([\d.]+)", "c = -1.5"),
        ("c = 123.5\n", r"c.*(\d+\.\d+)", "c = 123.5"),
        ("1.5E+03 Hz\n", r"([\d.]+) Hz", "1.5E+03 Hz"),
        ("u = 1.5 mm\nu = NaN\n", r"u = (\S+) mm", "u = NaN"),
        ("pk = 1.5 at= 2e-3\npk = failed\n", r"^pk\s*=\s*(\S+) at", "pk = failed"),
        (" 9 1.0 2.0\n 9-1.0 -4.0\n", r"^ +9 +\S+ +(\S+)", "9-1.0 -4.0"),
        ("STEP 100 U = 1.7\nSTEP1000 U = 2.5\n", r"^STEP +\d+ U = *(\S+)", "STEP1000 U = 2.5"),
        ("STEP 99 U = 1.7\nSTEP ** U = 2.5\n", r"^STEP +\d+ U = *(\S+)", "STEP ** U = 2.5"),
        ("T= 0.5 U= 1.5\nT=-0.5 U= 2.5\n", r"^T= +\S+ U= *(\S+)", "T=-0.5 U= 2.5"),
        ("1.5\n2.5\n-3.5\n", r"^([\d.]+)$", "-3.5"),
        ("gain = 3\nloopgain = 40\n", r"gain = (\S+)", "loopgain = 40"),
        (" 9  1.0E-03-2.0E-03  3.0E-03\n", r"^ +9 +\S+ +(\S+)", "9 1.0E-03-2.0E-03 3.0E-03"),
        ("table at 1.0\n 8 1\n 9 2\ntable at 2.0\n 8 3\n", r"(?s)table.*?\n 9 (\S+)", "table at 2.0"),
        ("STRESS 250.5\nSTRESS2 13.0\n", r"^STRESS *(\S+)", "STRESS2 13.0"),
        ("STRESS 250.5\nSTRESS22 = 4.0\n", r"^STRESS *(\S+)", "STRESS22 = 4.0"),
        ("STRESS 250.5\n\fSTRESS 400.0\n", r"^STRESS *(\S+)", "STRESS 400.0"),
        ("STRESS 250.5\n\x1b[31mSTRESS 400.0\n", r"^STRESS *(\S+)", r"\x1b[31mSTRESS 400.0"),
        ("STRESS 1\u202f234,5\n", r"^STRESS *(\S+)", "STRESS 1 234,5"),
        ("STRESS 1.0\nSTRESS did not converge\n", r"^STRESS +([-\d.]+)", "STRESS did not converge"),
        ("t= 0.5 S= 2.0\nt= 1e+00 S= 3.0\n", r"t= [\d.]+ S= (\S+)", "t= 1e+00 S= 3.0"),
        ("U 1.0 2.0\nU NaN NaN\n", r"^U +[-\d.]+ +(\S+)", "U NaN NaN"),
        ("step  9 S = 1.0\nstep 10 S = 2.0\n", r"step  \d+ S = (\S+)", "step 10 S = 2.0"),
        ("S = 1.0\nS = ****\n", r"(?<=S = )[\d.]+", "S = ****"),
        ("S = 1.0\nS = NaN\n", r"S.*?([-\d.]+)", "S = NaN"),
    ],
)
def test_in_doubt_the_output_fails_with_the_line_that_caused_it(text, pattern, line):
    with pytest.raises(ValueError, match=f"in this line of log: '{re.escape(line)}'"):
        read(text, pattern)


@pytest.mark.parametrize(
    ("pick", "value"), [("first", 2), ("last", 1), ("max", 5), ("min", -3), ("all", [2, -3, 5, 1])]
)
def test_a_pick_chooses_among_the_matches_and_skips_no_step(pick, value):
    assert read("MARGIN table\n\nMARGIN 2\nMARGIN -3\nMARGIN 5\nMARGIN 1\n", r"MARGIN +([-\d.]+)", pick) == value
    with pytest.raises(ValueError, match=r"MARGIN\*\*\*"):
        read("MARGIN***\nMARGIN 2\nMARGIN***\n", MARGIN, pick)


@pytest.mark.parametrize("pick", ["first", "max", "min", "all"])
def test_a_pick_skips_no_spoilt_table(pick):
    pattern, tables = r"disp.*\n +9 +(\S+)", [" disp t=1\n 9  1.0\n", " disp t=2\n 9  2.0\n"]
    assert read("".join(tables), pattern, "all") == [1, 2]
    with pytest.raises(ValueError, match=r"another table has no match.*disp t=0"):
        read("".join([" disp t=0\n 9-50.0\n", *tables]), pattern, pick)


def fortran_field(value, kind, width):
    """As Fortran prints with Fw.3, ESw.3 and Dw.3."""
    if value != value:
        return "NaN".rjust(width)
    text = f"{value:.3f}" if kind == "F" else f"{value:.3E}"
    text = re.sub(r"E([-+]\d{3})", r"\1", text).replace("E", kind)
    return text.rjust(width) if len(text) <= width else "*" * width


VALUES = st.one_of(
    st.builds(
        lambda mantissa, power: mantissa * 10.0**power, st.floats(-10, 10), st.sampled_from([-120, -3, 0, 2, 4, 8, 150])
    ),
    st.just(float("nan")),
)
GROUPS = [r"(\S+)", r"([-+.\dE]+)", r"([\d.]+)", r"(-?\d+\.\d+)", r"([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)", r"(\d+)"]


@settings(max_examples=1200)
@given(
    values=st.lists(VALUES, min_size=1, max_size=4),
    kind=st.sampled_from("FED"),
    width=st.integers(8, 12),
    label=st.sampled_from(["MARGIN", "c =", "Peak stress:"]),
    space=st.sampled_from([r"\s+", r"\s*", " +"]),
    group=st.sampled_from(GROUPS),
    unit=st.sampled_from(["", " MPa"]),
    comma=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "cp1252", "utf-16"]),
    cut=st.one_of(st.just(0), st.integers(1, 20)),
    pick=st.sampled_from(["last", "last", "first", "max", "all"]),
)
def test_a_random_log_gives_the_right_number_or_a_failure(
    values, kind, width, label, space, group, unit, comma, line_end, encoding, cut, pick
):
    fields = [fortran_field(value, kind, width) for value in values]
    lines = ["Solver 2.1, at 20°"]
    for step, field in enumerate(fields):
        lines += [f"{step + 1} iterations", label + (field.replace(".", ",") if comma else field) + unit]
    text = "\n".join(lines) + "\n"
    text = text[: len(text) - min(cut, len(lines[-1]))]  # some of the last line stays, or nothing would show the cut

    printed = [float("nan") if "*" in field else float(re.sub(r"(?<=\d)D?([-+])", r"E\1", field)) for field in fields]
    right = {"last": printed[-1], "first": printed[0], "max": max(printed), "all": printed}[pick]
    if pick == "max" and any(each != each for each in printed):
        right = None
    try:
        found = read(text.replace("\n", line_end).encode(encoding), re.escape(label) + space + group, pick)
    except ValueError:
        is_clean = not cut and not comma and group == GROUPS[0] and all(re.match(r" +-?\d", field) for field in fields)
        assert not is_clean
    else:
        assert found == right


def test_the_last_of_several_long_tables_is_read():
    rows = "".join(f"{node:>10} {node:.6E} 0.000000E+00 0.000000E+00\n" for node in range(1, 19_000))
    text = "".join(f"displacements at {step}\n{rows}     19000 {step}.5 0 0\n\n" for step in range(1, 6))
    assert read(text, r"(?s)displacements.*?\n +19000 +(\S+)") == 5.5


def test_a_large_log_is_read_in_bounded_memory():
    with Path("log").open("wb") as log:
        log.write(b"y = 1\ny = 2\n")
        log.truncate(2**28)
    tracemalloc.start()
    assert read(None, r"y = (\d+)") == 2
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(patterns, "_CHUNK", 512)
    monkeypatch.setattr(patterns, "_SHORT_MATCH", 256)
    monkeypatch.setattr(patterns, "_LONG_MATCH", 256)


@pytest.mark.usefixtures("small_windows")
def test_no_edge_of_a_window_cuts_repeats_or_hides_a_value():
    for padding in range(400, 1400, 7):
        start = "1 Hz\n" + ("." * 9 + "\n") * (padding // 10) + " " * (padding % 10)
        text = start + "12345 Hz\n" + "..\n" * 400
        assert read(text, r"(\d+) Hz") == 12345
        assert read(text, r"(\d+) Hz", "all") == [1, 12345]
        assert read(text, r"(?s)1 Hz|(\d+)\s.*?\.", "last") == 12345
        with pytest.raises(ValueError, match="skips a later value"):
            read(start + "***** Hz\n" + "..\n" * 400, r"(\d+) Hz")


@pytest.mark.usefixtures("small_windows")
def test_a_match_that_is_too_long_is_refused():
    with pytest.raises(ValueError, match="another table has no match"):
        read("table 1\nend 1\ntable 2\n" + "row\n" * 900 + "end 2\n", r"(?s)table.*?end (\S+)")
    with pytest.raises(ValueError, match=r"write \.\*\?"):
        read("start\ny 1\n" + "row\n" * 900 + "y 2\n", r"(?s)start.*y (\S+)")


def test_a_search_without_end_blames_its_pattern(monkeypatch):
    monkeypatch.setattr(patterns, "_PATIENCE", 0.0)
    monkeypatch.setattr(patterns, "_PATIENCE_PER_CHARACTER", 1e-7)
    with pytest.raises(ValueError, match=r"the pattern .* takes too long"):
        read("a" * 200_000 + " = x\n", r"(a|aa)+\s*=\s*(\d)")


@given(st.text("ab()[]\\.*+?|^$ sSd{}1,:=P<>", max_size=12))
@settings(max_examples=500)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_any_pattern_gives_a_number_or_a_value_error(pattern):
    with suppress(re.error, ValueError):
        assert isinstance(read("a 1\nb (1,1) = 11\n", pattern), float)
