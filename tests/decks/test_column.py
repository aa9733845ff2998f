"""A curve from a solver's table."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ot_rss import Column
from ot_rss.decks.logs import Log


def read(text, *arguments, **options):
    Path("table").write_bytes(text if isinstance(text, bytes) else text.encode())
    column = pickle.loads(pickle.dumps(Column("table", *arguments, **options)))
    return np.ravel(column._read(Log(Path("table"), "table"))).tolist()


PAGE = "  Filter 2\n  Transient Analysis  Thu Dec 24 2026\n------\nIndex   time    p\n------\n"


@pytest.mark.parametrize(
    "text",
    [
        "time,p\n0,1.5\n1,-2.5\n2,4\n",
        "time;p\r\n0;1,5\r\n1;-2,5\r\n2;4\r\n",
        "time\tp\r0\t1,5\r1\t-2,5\r2\t4\r",
        '"time", "P [°C]"\n"0", "1.5"\n"1", "-2.5"\n"2", "4"\n'.encode("cp1252"),
        "time p\n0 1.5\n1 -2.5\n2 4\n".encode("utf-16"),
        "# Probe 0 (1 2 3)\n# time  p\n0  1.5D+00\n1  -0.25D+01\n2  4.\n",
        "Run 7 of 2026\n\ntime (s)   p (Pa)\n0 1.5\n1 -2.5\n2 4\nEnd of run 7\n",
        "time,p\ns,Pa\n0,1.5\n1,-2.5\n2,4\nTotal,3\n",
        "| time | p |\n|---|---|\n| 0 | 1.5 |\n| 1 | -2.5 |\n| 2 | 4 |\n",
        "time,state,p,\n0,ok,1.5,\n1,ok,-2.5,\n2,ok,4,\n",
        "time p\n0 1.5\n1 -2.5\n2 4\nRMS 2.1\n",
        "part time p\nflange 0 1.5\nminor_axis 1 -2.5\nsump 2 4\nSum 3 3\n",
        "time p\n0 1.50\n1 -2.50\n2 4.00",
        'time,p,note,more\n0,1.5,"two\nlines",\n1,(2.5),ok,\n2,\uff14,ok,\n',
        "\x1b[1mtime p\x1b[0m\n0 1.5\n1 -2.5\n2 4\n",
        f"{PAGE}0\t0.0\t1.5\t\n1\t1.0\t-2.5\t\n\f\n{PAGE}2\t2.0\t4.0\t\n",
    ],
    ids=lambda text: ascii(text)[:24],
)
def test_a_column_is_found_by_its_name_in_any_dress(text):
    assert read(text, "p") == [1.5, -2.5, 4]
    assert read(text, "p", at=[0.5, 2], along="time") == [-0.5, 4]


def test_columns_have_numbers_and_may_be_read_along_a_falling_one():
    text = "3\n10 1 (5 6)\n5 2 (7 8)\n0 4 (9 10)\n"
    assert read(text, 1) == [1, 2, 4]
    assert read(text, -1, at=2.5) == [9]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t p\n0 1\n1 2\n", "goes from 0 to 1, but values are wanted from 0 to 2"),
        ("t p\n0.5 1\n2 2\n", "goes from 0.5 to 2"),
        ("t p\n0 1\n1 2\n0.5 2\n2 3\n", "turns back at 1"),
        ("t p\n0 1\n1 *****\n2 3\n", r"'1 \*\*\*\*\*'"),
        ("t p\n0 1\n***** *****\n2 3\n", r"'\*+ \*+'"),
        ("t p\n0 1\n1 NaN\n2 3\n", "'1 NaN'"),
        ("t,p\n0,1\n1,\n2,3\n3,4\n", "'1,'"),
        ("t p\n0.0 1.0\n1.0-2.0\n2.0 3.0\n3.0 1.0\n", "'1.0-2.0'"),
        ("t q p\n0 1 1\n1 2\n2 3 3\n3 1 1\n", "have 3 cells"),
        ("t p\n0 1.25\n1 2.5\n2 3.2", "may be cut short"),
        ("t;p\n0;1,234\n1;2.5\n2;3\n", "ambiguous"),
        ("t p\n0 1\n1 2\nt q\n2 1\n3 2\n", "another one follows"),
        ("t p p\n0 1 2\n2 1 2\n", "several columns 'p'"),
        ("t q\n0 1\n2 1\n", r"no column 'p', among \(t, q\)"),
        ("0 1\n2 1\n", "no header"),
        ("t p\n", "no table of numbers"),
        ("", "no table of numbers"),
        ("t,p,note\nn/a,1,ok\n0,1,ok\n1,1,ok\n2,3,ok\n", "'n/a,1,ok'"),
        ("t,p\n,1\n0,1\n1,1\n2,3\n", "',1'"),
        ("t p\n0 1\n1 2\n**********\n2 3\n", "is interrupted"),
        ("t p\n0.0 1.0\n1.0 2.0\n2.0 3.0\n*******\n", "has overflowed"),
        ("# t p\n0 1\n1 2\n# freq amp\n10 50\n20 60\n", "another one follows"),
        ("t,p,b\n0,100.5,ok\n1,200.5,ok\n2,30", "may be cut short"),
        ("Index t p\n0 0 1\n1 1e-3 2\n2 2e-3 3\n", "only counts its rows"),
    ],
)
def test_a_table_in_doubt_fails_with_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read(text, "p", at=[0, 2])


def test_a_table_of_another_width_makes_the_number_of_a_column_ambiguous():
    with pytest.raises(ValueError, match="another table comes first"):
        read("time f\n0 1\n1 2\n\nit res a\n1 .1 7\n2 .01 8\n3 .001 9\n", 1)


def test_only_rounding_or_a_tiny_first_step_may_lie_between_a_table_and_a_wanted_place():
    sweep = "f gain\n100 0.157\n1000 0.016\n1e6 1.6e-5\n999999999.9 1.6e-8\n"
    assert read(sweep, "gain", at=[100, 1e9]) == [0.157, 1.6e-8]
    for below in (1.0, 0.0):
        with pytest.raises(ValueError, match="goes from 100"):
            read(sweep, "gain", at=below)
    assert read("t p\n1e-13 1e-10\n2e-13 2e-10\n1e-3 1\n", "p", at=0) == [1e-10]


@settings(max_examples=500)
@given(
    st.lists(st.floats(-1e5, 1e5), min_size=2, max_size=6),
    st.sampled_from(["10.3f", "11.4E", "g", ".0f"]),
    st.sampled_from([" ", ",", ";", "\t", ""]),
    st.booleans(),
    st.integers(0, 12),
)
def test_a_random_table_gives_the_right_curve_or_a_failure(values, spec, delimiter, comma, cut):
    cells = [format(value, spec) for value in values]
    if spec == "10.3f":
        cells = [cell if len(cell) == 10 else "*" * 10 for cell in cells]
    delimiter = delimiter or (" " if spec[0] != "1" else "")
    rows = [f"{time:.1f}{delimiter}{cell}\n" for time, cell in enumerate(cells)]
    text = f"time{delimiter or ' '}force\n" + "".join(rows).replace(".", "," if comma and delimiter != "," else ".")
    try:
        found = read(text[: len(text) - cut], "force", at=np.arange(len(values)))
    except ValueError:
        assert cut or comma or not delimiter or any("*" in cell for cell in cells)
    else:
        assert found == [float(cell) for cell in cells]


def test_an_extreme_counts_every_row_in_its_range_and_none_outside():
    table = "t p\n0 9\n1 1\n2 5\n3 -1\n4 3\n"
    assert read(table, "p", pick="max") == [9]
    assert read(table, "p", at=[1, 4], pick="max") == [5]
    assert read(table, "p", at=[0.25, 4], pick="max") == [7]
    assert read(table, "p", at=[0, 4], pick="min") == [-1]
    with pytest.raises(ValueError, match="goes from 0 to 4"):
        read(table, "p", at=[0, 5], pick="max")
