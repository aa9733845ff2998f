"""Tables with labels, quotes, units and mistakes, and their correction."""

import csv
import io

import numpy as np
import openpyxl
import openturns as ot
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import ot_rss
from ot_rss.storage import sheets
from tests.helpers import algorithm_of

GUIDED, MEAN = ot_rss.GuidedStratifiedAlgorithm, ot_rss.Mean()


def asked(count, names=("y",), inputs=None, **settings):
    algorithm = algorithm_of(None, inputs or ot.Normal(), **settings, **({"OutputDescription": names} if names else {}))
    algorithm.ask(count)
    return algorithm


def outputs(algorithm):
    return np.ravel(algorithm.getResult().getOutputSample()).tolist()


def written(path, text):
    path.write_text(text.replace(" / ", "\n") + "\n")
    return path


def test_a_decimal_mark_is_for_text_cells_only(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "y"], [0, 1.234], [1, 512.5], [2, 7], [3, "1,5"], [4, 1.5]):
        book.active.append(row)
    book.save(tmp_path / "done.xlsx")
    algorithm = asked(5)
    algorithm.importOutputs(tmp_path / "done.xlsx", ",")
    assert outputs(algorithm) == [1.234, 512.5, 7, 1.5, 1.5]


def test_a_formula_that_was_never_calculated_is_refused_and_a_true_zero_is_read(tmp_path):
    for name, cell in (("formula", "=2*3"), ("zero", 0)):
        with xlsxwriter.Workbook(tmp_path / f"{name}.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["id", "y"])
            sheet.write_row(1, 0, [0, cell])
    algorithm = asked(1)
    with pytest.raises(ValueError, match="no saved value"):
        algorithm.importOutputs(tmp_path / "formula.xlsx")
    algorithm.importOutputs(tmp_path / "zero.xlsx")
    assert outputs(algorithm) == [0]


@pytest.mark.parametrize("names", [["y"], None])
@pytest.mark.parametrize("shape", [lambda t: t, lambda t: t.set_index("id"), lambda t: t.set_index("id")["y"]])
def test_a_table_with_ids_is_matched_by_them(shape, names):
    algorithm, table = asked(3, names), pd.DataFrame({"id": [2, 0, 1], "y": [30.0, 10, 20]})
    with pytest.raises(ValueError, match="not those given"):
        algorithm.tell([0, 1, 1], shape(table))
    algorithm.tell([0, 1, 2], shape(table))
    assert outputs(algorithm) == [10, 20, 30]


def test_an_index_that_may_hold_the_ids_is_refused():
    with pytest.raises(ValueError, match="another order"):
        asked(3).tell([0, 1, 2], pd.Series([30.0, 10, 20], index=[2, 0, 1]))


@pytest.mark.parametrize(("a", "b"), [(0, 1), (7, 0.5)])
def test_columns_that_are_labelled_by_numbers_keep_their_order(a, b):
    algorithm = asked(2, None)
    algorithm.tell([0], pd.DataFrame({a: [1.0], b: [100.0]}))
    algorithm.tell([1], pd.DataFrame({b: [200.0], a: [2.0]}))
    assert outputs(algorithm) == [1, 100, 2, 200]


def test_a_missing_value_of_pandas_is_a_failed_run():
    algorithm = asked(2)
    algorithm.tell([0, 1], pd.DataFrame({"y": [1.5, pd.NA]}))
    assert list(algorithm.getResult().getFailedRuns()) == [1]


def test_an_open_quote_is_refused_with_its_row(tmp_path):
    with pytest.raises(ValueError, match="row 3: a quote"):
        asked(4).importOutputs(written(tmp_path / "done.csv", 'id,y,note / 0,1,ok / 1,2,"coarse / 2,3,ok / 3,4,ok'))


@given(st.lists(st.text('a",\n', max_size=5), min_size=1, max_size=4))
def test_quotes_are_read_as_by_the_strict_csv_module(tmp_path_factory, notes):
    text = "id,y,note\n" + "".join(f"{run},1,{note}\n" for run, note in enumerate(notes))
    path = tmp_path_factory.getbasetemp() / "quotes.csv"
    path.write_text(text)
    try:
        rows = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), strict=True)]
    except csv.Error:
        with pytest.raises(ValueError, match="quote"):
            sheets.read(path)
    else:
        assert [cells for _, cells in sheets.read(path).rows] == list(filter(any, rows[1:]))


@pytest.mark.parametrize(
    "text",
    [
        "id,stress,note / 0,1,a\0b / 1,2,ok",
        "id,stress [MPa] / 0,1 / 1,2",
        "ID;Stress (N/mm²) / 0;1 / 1;2",
        "id stress [MPa] / 0 1 / 1 2",
        'id,stress,note / # a "comment, "with quotes / 0,1,"x" / 1,2,5" pipe',
        "id,stress,stress / 0,,1 / 1,,2",
    ],
)
def test_ordinary_files(text, tmp_path):
    algorithm = asked(2, ["stress"])
    algorithm.importOutputs(written(tmp_path / "done.csv", text))
    assert outputs(algorithm) == [1, 2]


def test_two_units_of_one_output_are_refused(tmp_path):
    with pytest.raises(ValueError, match="several columns"):
        asked(1, ["stress"]).importOutputs(written(tmp_path / "done.csv", "id,stress [MPa],stress [psi] / 0,1,145"))


@pytest.mark.parametrize("name", ["to_run.csv", "to_run.xlsx"])
def test_an_export_has_empty_outputs_to_fill_in(name, tmp_path):
    algorithm = asked(2, ["stress"], {"a\uffff": ot.Normal()})
    algorithm.exportPending(tmp_path / name)
    table = (pd.read_csv if name.endswith("csv") else pd.read_excel)(tmp_path / name)
    assert list(table)[::2] == ["id", "stress"]
    assert table["stress"].isna().all()
    table.assign(stress=[1, 2]).to_csv(tmp_path / "done.csv", index=False)
    algorithm.importOutputs(tmp_path / "done.csv")
    assert outputs(algorithm) == [1, 2]


def test_a_value_is_replaced_on_request_and_the_file_keeps_the_old_one(tmp_path):
    algorithm = asked(1, StudyFile=tmp_path / "study.db")
    algorithm.importOutputs(written(tmp_path / "done.csv", "id,y / 0,15"))
    with pytest.raises(ValueError, match="replace=True"):
        algorithm.importOutputs(written(tmp_path / "done.csv", "id,y / 0,1.5"))
    algorithm.importOutputs(tmp_path / "done.csv", replace=True)
    assert outputs(algorithm) == [1.5]
    algorithm.tell([0], [np.nan], replace=True)
    loaded = ot_rss.loadResult(tmp_path / "study.db")
    assert list(loaded.getFailedRuns()) == [0]
    assert loaded._analysis.state.runs.corrections == [(0, [15]), (0, [1.5])]


@pytest.mark.filterwarnings("ignore:ask")
def test_after_a_replacement_no_guided_estimate_rests_on_the_old_value(tmp_path):
    algorithm = algorithm_of(None, ot.Normal(2), GUIDED, MaximumAbsoluteWidth=0.05, StudyFile=tmp_path / "study.db")
    for _ in range(4):
        ids, inputs = algorithm.ask(100)
        algorithm.tell(ids, np.sum(inputs, axis=1) + 1000 * (np.array(ids) == 2))
    before = algorithm.getResult().getConfidenceInterval(MEAN).getVolume()
    algorithm.tell([2], [sum(algorithm.getResult().getInputSample()[2])], replace=True)
    result = ot_rss.loadResult(tmp_path / "study.db")
    assert result.getEstimate(MEAN)[0] == pytest.approx(0, abs=0.01)
    assert result.getErrorBudget(MEAN)["observed errors"][0] < 1e-3 < before


@pytest.mark.parametrize("by_pandas", [False, True])
def test_earlier_runs_come_from_a_table_by_name(by_pandas, tmp_path):
    path = written(
        tmp_path / "dakota.dat", "%eval_id interface x2 x1 response / 1 NO_ID 0.1 0.5 2.5 / 2 NO_ID 0.3 -0.5 1.5"
    )
    algorithm = GUIDED(None, {"x1": ot.Normal(), "x2": ot.Normal(), "fixed": 3})
    algorithm.addRuns(pd.read_csv(path, sep=" ") if by_pandas else path)
    earlier = algorithm.getResult()._analysis.plan.earlier
    assert np.hstack([earlier.inputs, earlier.outputs]).tolist() == [[0.5, 0.1, 3, 2.5], [-0.5, 0.3, 3, 1.5]]
    assert algorithm.getOutputDescription() == ["response"]
    with pytest.raises(ValueError, match="does not name the inputs x3"):
        GUIDED(None, {"x1": ot.Normal(), "x3": ot.Normal()}).addRuns(path)


def test_a_corrected_run_no_longer_teaches_the_surrogate_its_old_value():
    algorithm = ot_rss.GuidedStratifiedAlgorithm(None, ot.Normal(2))
    algorithm.setMaximumAbsoluteWidth(1e-3)
    for size in (16, 8):
        ids, inputs = algorithm.ask(size)
        algorithm.tell(ids, [[x[0] + x[1] + 30 * (run == 2)] for run, x in zip(ids, inputs, strict=True)])
    truths = np.array(algorithm.getResult().getInputSample()).sum(axis=1)

    def error_of_second_stage():
        return np.abs(algorithm.getResult()._analysis.predicted_outputs(0) - truths)[17:24].max()

    misled = error_of_second_stage()
    algorithm.tell([2], [[truths[2]]], replace=True)
    assert error_of_second_stage() < misled / 100
