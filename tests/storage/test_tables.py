import csv

import numpy as np
import openpyxl
import openturns as ot
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ot_rss
from ot_rss._support.numbers import NumberReader
from ot_rss.storage import sheets
from tests.helpers import algorithm_of, uniform


@pytest.fixture
def algorithm():
    waiting = algorithm_of(None, uniform(2), OutputDescription=["Déformation"])
    waiting.ask(3)
    return waiting


def imported(algorithm, tmp_path, content, **options):
    path = tmp_path / "outputs.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    algorithm.importOutputs(path, **options)
    return np.array(algorithm.getResult().getOutputSample()).ravel().tolist()


PLAIN = "id,Déformation\n0,1.5\n1,-1500\n2,0.025\n"


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", "   "),
        PLAIN.upper(),
        PLAIN + PLAIN,
        "id;Déformation\n0;1,5\n1;-1500\n2;0,025\n",
        "sep=;\nid;Déformation;;\n0;1,5;;\n;;;\n1;-1.500,0;;\n2;2,5E-02;;\n",
        "id\tDéformation\n0\t1,500\n1\t\u22121 500\n2\t0,025\n",
        'id,"Déformation"\n"0","1,5"\n1,-1500\n2,"0,025"\n',
        "  ID  Déformation\n   0  1.5D+00\n   1 -1.5d+03\n   2  .25-001\n",
        "Results by run id\nsolver 3.1, 2026\n\nid,Déformation\n\n0,1.5\n\n1,-1500\n2,0.025\n\n",
        'a 5" pipe\n"unclosed title\n' + PLAIN,
        'note,Déformation,cpu,id\nok,0.025,9,2\n"a, b",1.5,9,0\n,-1500,9,1.0\n',
        "id,Déformation\n,MPa\n0,1.5\n1,-1500\n2,0.025\n",
        "id Déformation\n[-] [mm]\n0 1.5\n1 -1500\n2 0.025\n",
        "id,Déformation\n0.000,1.5\n1.000,-1500\n2.000,0.025\n",
        "id;Déformation\n0;1,5\n1,000;-1500\n2,00E+00;0,025\n",
        "# id Déformation\n0.000e+00 1.5\n# restart\n1.000e+00 -1500\n2.000e+00 0.025\n",
    ],
)
def test_files_as_they_are_really_saved(algorithm, tmp_path, content):
    assert imported(algorithm, tmp_path, content) == [1.5, -1500, 0.025]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,Déformation\n0,1\n1,1,5\n", "row 3: it has 3 cells"),
        ("id\tDéformation\n0\t1\n1\t1,234\n", "row 3: '1,234' is ambiguous"),
        ("id;Déformation\n0;1,5\n1;1.234\n", "row 3: '1.234' is ambiguous"),
        ("id,Déformation\n0,1\n1,*****\n", r"row 3: '\*+' is not a number"),
        ("id,Déformation\n0,1\n1,1_0\n", "row 3: '1_0' is not a number"),
        ("Déformation,id\n1,0\n#####,1\n", "row 3: '#####' is not a number"),
        ("id;Déformation\n0;1.234\n1;987\n2;15.020\n", "row 2: '1.234' is ambiguous"),
        ("id;Déformation\n0;1.234\n", "row 2: '1.234' is ambiguous"),
        ("id;Déformation\n0;1,234\n1;987\n", "row 2: '1,234' is ambiguous"),
        ("id\tDéformation\n0\t1.234\n1\t987\n", "row 2: '1.234' is ambiguous"),
        ("id,Déformation\n0,1.23456789012\n0,1.23456799\n", "conflicting"),
        ("id,Déformation\n0,1\n7,1\n", r"unknown id 7 \(row 3\)"),
        ("id,Déformation\n0,1\n0,2\n", r"conflicting outputs for id 0 \(row 3\)"),
        ("id,Déformation\n0,1\n1.5,2\n", "row 3: the id '1.5'"),
        ("id,Déformation\n0,1\n,2\n", "row 3: the id ''"),
        ("id Déformation cpu\n0 1 9\n1 9\n", "row 3: .*spaces do not show"),
        ("id,X0,Déformation\n0,55.0,1\n", "row 2: X0 is 55.0"),
        ("id,Déformation,déformation\n0,1,2\n", "several columns"),
        ("id,cpu\n0,1\n", "does not name the outputs Déformation"),
        ("run,Déformation\n0,1\n", "no header with an 'id'"),
        ("", "no header"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_an_ambiguous_file_imports_nothing(algorithm, tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        imported(algorithm, tmp_path, content)
    assert algorithm.getPending()[0] == [0, 1, 2]


@pytest.mark.parametrize(("mark", "value"), [(",", 1.234), (".", 1234)])
def test_the_decimal_mark_can_be_given(algorithm, tmp_path, mark, value):
    assert imported(algorithm, tmp_path, "id\tDéformation\n0\t1,234\n", decimalMark=mark) == [value]


def test_empty_means_pending_and_nan_means_failed(algorithm, tmp_path):
    imported(algorithm, tmp_path, "id;Déformation\n0;NaN\n1;\n2;4\n")
    assert algorithm.getPending()[0] == [1]
    assert list(algorithm.getResult().getFailedRuns()) == [0]


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"), st.sampled_from("eEdD"))
def test_every_float_reads_back_exactly(value, mark, letter):
    cell = repr(value).replace(".", mark).replace("e", letter)
    assert NumberReader([cell], ";" if mark == "," else ",", None).read(cell)[0] == value


def test_round_trip_keeps_precision_and_names_stay_text(tmp_path):
    distribution, path = ot.Normal(3), tmp_path / "runs.csv"
    distribution.setDescription(["=A1", "id", 'load, "kN"'])
    algorithm = algorithm_of(None, distribution)
    ids, inputs = algorithm.ask(5)
    assert algorithm.exportPending(path) == 5
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["id", "'=A1", "id (input)", 'load, "kN"']
    assert np.array_equal(np.array(rows, dtype=float), np.column_stack([ids, inputs]))
    with path.open("w", newline="") as file:
        rounded = [[row[0], *(f"{float(cell):.2f}" for cell in row[1:]), "done", row[0], 7] for row in rows]
        csv.writer(file).writerows([[*header, "status", "u", "v"], *rounded])
    assert algorithm.importOutputs(path) == algorithm.importOutputs(path) == 5
    outputs = algorithm.getResult().getOutputSample()
    assert list(outputs.getDescription()) == ["u", "v"]
    assert np.array(outputs).tolist() == [[run, 7] for run in ids]


def test_size_limit_and_the_study_file_as_a_target(algorithm, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sheets.MAXIMUM_BYTES + 1)
    with pytest.raises(ValueError, match="100 MB"):
        algorithm.importOutputs(tmp_path / "huge.csv")
    algorithm.setStudyFile(tmp_path / "study.db")
    with pytest.raises(ValueError, match="is the study file"):
        algorithm.exportPending(tmp_path / "study.db")


def waiting(names=None, runs=3):
    algorithm = algorithm_of(None, uniform(2), **({"OutputDescription": names} if names else {}))
    algorithm.ask(runs)
    return algorithm


@pytest.mark.parametrize("names", [["y0"], None])
def test_a_timing_column_never_stands_in_for_an_empty_output(tmp_path, names):
    algorithm = waiting(names)
    with pytest.raises(ValueError, match=r"header \(id, cpu_time, y\)"):
        imported(algorithm, tmp_path, "id,cpu_time,y\n0,61,\n1,62,\n")
    assert algorithm.getPending()[0] == [0, 1, 2]


@pytest.mark.parametrize("heading", ["Unnamed: 0", "", "...1", "X", "index"])
def test_row_numbers_are_no_output(tmp_path, heading):
    assert imported(waiting(), tmp_path, f"{heading},id,y\n1,0,1.5\n2,1,2.5\n") == [1.5, 2.5]


def test_a_nan_beside_an_empty_cell_is_a_failure(tmp_path):
    algorithm = waiting(["a", "b"])
    imported(algorithm, tmp_path, "id,a,b\n0,1,2\n1,NaN,\n")
    assert list(algorithm.getResult().getFailedRuns()) == [1]


@pytest.mark.parametrize("formats", [(".17g", ".15g"), (".15g", ".17g"), (".17g", ".9E")])
def test_a_row_may_come_again_with_other_digits(tmp_path, formats):
    algorithm, first, second = waiting(["y"]), *(format(np.pi / 7, each) for each in formats)
    imported(algorithm, tmp_path, f"id,y\n0,{first}\n")
    assert imported(algorithm, tmp_path, f"id,y\n0,{second}\n1,2\n") == [float(first), 2]


def test_na_and_half_filled_rows_are_not_yet_run_and_are_counted(tmp_path):
    algorithm = waiting(["a", "b"], 4)
    with pytest.warns(UserWarning, match=r"2 rows .*rows 3, 4"):
        assert imported(algorithm, tmp_path, "id,a,b\n0,1,2\n1,NA,NA\n2,5,\n3,,\n") == [1, 2]
    assert algorithm.getPending()[0] == [1, 2, 3]


@pytest.mark.parametrize(
    "cell", ["#N/A", "#DIV/0!", "#WERT!", "#NOM?", "#¡VALOR!", "#ДЕЛ/0!", "#DĚLENÍ_NULOU!", "Err:502"]
)
def test_a_spreadsheet_error_is_a_failed_run(tmp_path, cell):
    algorithm = waiting(["y"])
    imported(algorithm, tmp_path, f"y;id\n{cell};0\n1;1\n")
    assert algorithm.getResult().getFailedRuns() == {0: f"the spreadsheet has {cell}"}


def test_an_id_that_could_be_a_thousand_is_refused_until_settled(tmp_path):
    algorithm = waiting(["y"], 1300)
    with pytest.raises(ValueError, match=r"id '1.000' is ambiguous"):
        imported(algorithm, tmp_path, "id;y\n1.000;5\n")
    imported(algorithm, tmp_path, "id;y\n1.000;5\n1.234;6\n", decimalMark=",")
    assert set(range(1300)) - set(algorithm.getPending()[0]) == {1000, 1234}


def test_a_workbook_goes_out_and_comes_back(tmp_path):
    distribution, path = ot.Normal(2), tmp_path / "runs.xlsx"
    distribution.setDescription(["=A1", "b"])
    algorithm = algorithm_of(None, distribution, OutputDescription=["y"])
    ids, inputs = algorithm.ask(4)
    algorithm.exportPending(path)
    assert np.array_equal(pd.read_excel(path).drop(columns="y"), np.column_stack([ids, inputs]))
    workbook = openpyxl.load_workbook(path)
    sheet = workbook.active
    assert (sheet["B1"].value, sheet["B1"].data_type) == ("=A1", "s")
    for row, value in enumerate(["y", 1.234, 987, "#DIV/0!", "=B5*2"], 1):
        sheet.cell(row, 4, value)
    workbook.create_sheet("notes", 0).append(["made on Friday"])
    workbook.save(path)
    with pytest.raises(ValueError, match=r"row 5: .*formula with no saved value"):
        algorithm.importOutputs(path)
    sheet["D5"] = None
    workbook.save(path)
    assert algorithm.importOutputs(path) == 3
    assert np.array_equal(np.ravel(algorithm.getResult().getOutputSample()), [1.234, 987, np.nan], equal_nan=True)
    workbook.copy_worksheet(sheet)
    workbook.save(path)
    with pytest.raises(ValueError, match="each have a column 'id'"):
        algorithm.importOutputs(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b,y\n1,,3\n", "row 2: the input b has no value"), ("a,b,y\n", "a header, and no runs below it")],
)
def test_a_table_of_runs_that_lacks_inputs_says_so(text, message, tmp_path):
    (tmp_path / "runs.csv").write_text(text)
    algorithm = ot_rss.GuidedStratifiedAlgorithm(None, {"a": ot.Normal(), "b": ot.Normal()})
    with pytest.raises(ValueError, match=message):
        algorithm.addRuns(tmp_path / "runs.csv")


@pytest.mark.parametrize(
    ("text", "outputs"),
    [
        ("```csv\na,y\n1,2.5\n2,3\n```\n", [2.5, 3]),
        ("a,y\n1,(2.5)\n2,3.5-\n3,\uff14\uff0e\uff15\n", [-2.5, -3.5, 4.5]),
        ('a,y\n1,"1,250.75"\n2,"3,100"\n', [1250.75, 3100]),
        ("a;y\n1;1.250,75\n2;3.100\n", [1250.75, 3100]),
    ],
)
def test_a_table_of_runs_is_read_as_people_type_it(text, outputs, tmp_path):
    (tmp_path / "runs.csv").write_text(text, encoding="utf-8")
    algorithm = ot_rss.GuidedStratifiedAlgorithm(None, {"a": ot.Normal()})
    algorithm.addRuns(tmp_path / "runs.csv")
    assert algorithm._keeper.study.plan.earlier.outputs.ravel().tolist() == outputs
