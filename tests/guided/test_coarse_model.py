"""A coarse model saves main runs, never biases an answer, and works with everything else."""

import csv
import pickle
import shutil
import sys
import time
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ot_rss
from ot_rss.command.main import main
from ot_rss.guided.coarse_phase import within_budget
from tests.helpers import algorithm_of, assert_near, assert_same_result, assert_unbiased, python, result_of, width
from tests.releases import record

GUIDED = ot_rss.GuidedStratifiedAlgorithm
INPUTS = {name: ot.Normal() for name in "abcd"}
MEAN = 2 / np.pi  # that of |ab|, since the other terms are odd
pytestmark = pytest.mark.filterwarnings("ignore:The requested width")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fine(a, b, c, d):
    return np.abs(a * b) + c + 0.5 * np.sin(3 * d)


def coarse(a, b, c, d):
    return 2 + 0.8 * fine(a, b, c, d) + 0.03 * a


def study(model=fine, cheap=coarse, cost=0.05, seed=0, **settings):
    algorithm = algorithm_of(model, INPUTS, GUIDED, seed, **{"MaximumCallsNumber": 50} | settings)
    algorithm.setCoarseModel(cheap, cost)
    return algorithm


def ran(algorithm):
    algorithm.run()
    return algorithm.getResult()


@cache
def usual_result():
    return ran(study())


@cache
def direct_sample():
    return fine(*stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(2**19)).T)


def counted(function):
    points = []

    def model(a, b, c, d):
        points.append((a, b, c, d))
        return function(a, b, c, d)

    return model, points


def test_it_narrows_the_interval_at_the_same_cost_and_says_what_it_saved():
    result = usual_result()
    alone = result_of(fine, INPUTS, GUIDED, MaximumCallsNumber=50)
    assert_near(result, ot_rss.Mean(), [MEAN])
    assert 2 * width(result.getConfidenceInterval(ot_rss.Mean())) < width(alone.getConfidenceInterval(ot_rss.Mean()))
    assert "Without them, these intervals would take roughly" in str(result)
    assert result.getErrorBudget(ot_rss.Mean())["coarse runs"][0] > 0

    assert "coarse" not in str(alone).lower() and "coarse runs" not in alone.getErrorBudget(ot_rss.Mean())
    assert (alone.getCoarseCallsNumber(), alone.getCost()) == (0, 50)


def test_the_counts_are_those_of_the_calls_and_the_budget_limits_their_cost():
    (of_fine, fine_points), (of_coarse, coarse_points) = counted(fine), counted(coarse)
    result = ran(study(of_fine, of_coarse, MaximumAbsoluteWidth=1e-3))
    assert result.getCallsNumber() == len(fine_points)
    assert result.getCoarseCallsNumber() == len(set(coarse_points)) == len(coarse_points)
    assert result.getCost() == pytest.approx(len(fine_points) + 0.05 * len(coarse_points))
    assert 48 < result.getCost() <= 50
    assert result.getStopReason().startswith("budget")


def test_the_estimate_is_unbiased_although_the_coarse_model_lacks_a_part():
    def lacking(a, b, c, d):
        return np.abs(a * b) + c + 0.5 * np.sin(3 * d) * (d < 0.5)

    results = [ran(study(cheap=lacking, cost=0.1, seed=seed, MaximumCallsNumber=38)) for seed in range(16)]
    assert sum("coarse runs" in result._analysis.latest(ot_rss.Mean()).terms for result in results) > 8
    assert_unbiased([result.getEstimate(ot_rss.Mean())[0] for result in results], MEAN)


def test_the_coarse_runs_correct_the_surrogate_and_the_main_runs_correct_them():
    """With an exact coarse model, the estimate must be that of the coarse runs, by their own weights."""
    result = ran(study(cheap=fine))
    evidence = result._analysis.evidence(ot_rss.Mean())
    points = evidence.scores()[-len(evidence.coarse.outputs) :]
    pools = sum(stage.share * stage.pool_weights @ stage.pool for stage in evidence.stages)
    corrections = evidence.coarse.run_weights @ (fine(*points.T) - evidence.coarse.control.at_runs[:, 0])
    assert abs(corrections) > 1e-3
    assert result.getEstimate(ot_rss.Mean())[0] == pytest.approx(pools[0] + corrections, abs=1e-4)


def test_a_tail_and_the_questions_after_it():
    threshold = np.quantile(direct_sample(), 0.998)
    tail = ot_rss.Probability(ot.Greater(), threshold)
    result = ran(study(Statistics=[tail], MaximumRelativeWidth=0.4, MaximumCallsNumber=200))
    assert result.hasConverged()
    assert_near(result, tail, [0.002])
    assert_near(result, ot_rss.Quantile(0.998), [threshold])
    shifted = result.getReweighted(INPUTS | {"c": ot.Normal(0.2, 1.0)})
    assert_near(shifted, tail, [np.mean(direct_sample() + 0.2 > threshold)])
    assert np.argmin(result.getImportanceFactors()) == 3


@pytest.mark.parametrize(
    "useless", [lambda a, b, c, d: 1.0, lambda a, b, c, d: zlib.crc32(repr(a).encode())], ids=["constant", "noise"]
)
def test_it_stops_paying_for_a_useless_model(useless):
    result = ran(study(cheap=useless))
    assert result.getCoarseCallsNumber() == 3 / 0.05
    assert "has not shown that it pays" in str(result)


def test_a_model_of_the_wrong_sign_and_unit_serves_as_well():
    result = ran(study(cheap=lambda a, b, c, d: -1e6 * coarse(a, b, c, d)))
    assert_near(result, ot_rss.Mean(), [MEAN])
    assert result.getCoarseCallsNumber() > 0.7 * usual_result().getCoarseCallsNumber()


def test_a_failed_coarse_run_is_no_failure_of_the_model():
    def failing(a, b, c, d):
        return coarse(a, b, c, d) if c < 1.5 else 1 / 0

    result = ran(study(cheap=failing))
    assert not result.getFailedRuns() and not result.getWarnings()
    assert "Failed coarse runs" in str(result)
    assert_near(result, ot_rss.Mean(), [MEAN])


def test_a_coarse_model_that_always_fails_is_given_up_until_it_is_repaired():
    broken, points = counted(lambda *_: 1 / 0)
    algorithm = study(cheap=broken, MaximumCallsNumber=25)
    with pytest.warns(UserWarning, match=r"its runs keep failing. Run 1000007: ZeroDivisionError"):
        algorithm.run()
    assert (len(points), algorithm.getResult().getCallsNumber()) == (8, 24)

    algorithm.setCoarseModel(coarse, 0.05)
    algorithm.setMaximumCallsNumber(50)
    assert "Without them" in str(ran(algorithm))


def test_an_outage_of_the_coarse_model_ends_its_use_until_its_runs_are_redone():
    calls = []

    def licensed(a, b, c, d):
        calls.append(a)
        return 1 / 0 if 60 < len(calls) <= 92 else coarse(a, b, c, d)

    algorithm = study(cheap=licensed, MaximumCallsNumber=36)
    with pytest.warns(UserWarning, match="keep failing"):
        assert ran(algorithm).getCoarseCallsNumber() == len(calls) == 92
    algorithm.redoFailedRuns()
    algorithm.setMaximumCallsNumber(60)
    assert ran(algorithm).getErrorBudget(ot_rss.Mean())["coarse runs"][0] > 0


class Range(ot_rss.Statistic):
    def compute(self, sample):
        return sample.computeQuantilePerComponent(0.75) - sample.computeQuantilePerComponent(0.25)


@pytest.mark.parametrize("statistic", [Range(), ot_rss.FirstOrderIndices()], ids=["own", "indices"])
def test_no_coarse_run_is_made_for_a_statistic_that_cannot_use_it(statistic):
    cheap, points = counted(coarse)
    algorithm = study(cheap=cheap, BlockSize=1, StopCallback=lambda: len(points) >= 70)
    algorithm.run()
    algorithm.setStopCallback(None)
    algorithm.setStatistics([statistic])
    assert ran(algorithm).getCallsNumber() == 46
    assert len(points) == 70


def test_failed_main_runs_count_as_the_event_although_the_coarse_model_goes_on():
    def diverging(a, b, c, d):
        return fine(a, b, c, d) if d < 2 else 1 / 0

    tail = ot_rss.Probability(ot.Greater(), 3.0)
    points = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(2**17)).T
    result = ran(study(diverging, Statistics=[tail], FailedRunPolicy="event", MaximumCallsNumber=80))
    assert result.getErrorBudget(tail)["coarse runs"][0] > 0
    assert_near(result, tail, [np.mean((fine(*points) > 3) | (points[3] >= 2))])
    assert_near(result.getConditionalOnSuccess(), ot_rss.Mean(), [fine(*points)[points[3] < 2].mean()])


def test_outputs_are_matched_by_name_and_serve_derived_outputs_and_limits():
    def both(a, b, c, d):
        return {"y": fine(a, b, c, d), "z": np.abs(c - d)}

    limits = ot_rss.OutOfLimits({"sum": (None, 3.0), "y": (-1.0, None)})
    algorithm = study(both, lambda a, b, c, d: {"z": 1.1 * np.abs(c - d), "y": coarse(a, b, c, d)}, Statistics=[limits])
    algorithm.addDerivedOutput("sum", lambda outputs: outputs["y"] + outputs["z"])
    result = ran(algorithm)
    outputs = both(*stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(2**17)).T)
    assert result.getErrorBudget(limits)["coarse runs"][0] > 0
    assert_near(result, limits, [np.mean((outputs["y"] + outputs["z"] > 3) | (outputs["y"] < -1))])

    algorithm.addDerivedOutput("twice", lambda outputs: 2 * outputs["y"])
    assert_near(algorithm.getResult(), ot_rss.Mean("twice"), [2 * MEAN])


def test_a_study_goes_on_from_its_file_at_any_run_as_if_it_had_never_stopped():
    (of_fine, fine_points), (of_coarse, coarse_points) = counted(fine), counted(coarse)
    for stop in (30, 70, 100, 170, 250, np.inf):
        algorithm = study(of_fine, of_coarse, StudyFile="s.db", BlockSize=1)
        algorithm.setStopCallback(lambda stop=stop: len(fine_points) + len(coarse_points) >= stop)
        result = ran(algorithm)
    assert_same_result(result, usual_result())
    assert_same_result(ot_rss.loadResult("s.db"), result)
    assert_same_result(pickle.loads(pickle.dumps(result)), result)
    assert (len(fine_points), len(coarse_points)) == (result.getCallsNumber(), result.getCoarseCallsNumber())


@pytest.mark.parametrize("settings", [{"WorkersNumber": 2}, {"Executor": ThreadPoolExecutor(3)}], ids="".join)
def test_workers_and_executors_give_the_same_result(settings):
    assert_same_result(ran(study(**settings)), usual_result())


def test_ask_and_tell_give_the_same_result_in_any_order():
    algorithm = study(None, None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ask")
        while (asked := algorithm.ask(45))[0]:
            ids = asked[0]
            assert algorithm.getPending()[0] == ids
            outputs = [[(coarse if algorithm.isCoarseRun(run) else fine)(*x)] for run, x in zip(*asked, strict=True)]
            algorithm.tell(ids[::-1], outputs[::-1])
    assert_same_result(algorithm.getResult(), usual_result())


def test_tables_say_which_model_each_run_is_for():
    algorithm = study(None, None, StudyFile="s.db")
    algorithm.setOutputDescription(["y"])
    algorithm.ask(76)
    assert algorithm.exportPending("runs.csv") == 76
    rows = list(csv.DictReader(Path("runs.csv").read_text("utf-8-sig").splitlines()))
    assert [row["model"] for row in rows] == ["coarse"] * 60 + ["main"] * 16
    for row in rows:
        row["y"] = {"coarse": coarse, "main": fine}[row["model"]](*(float(row[name]) for name in INPUTS))
    with Path("runs.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    Path("swapped.csv").write_text(Path("runs.csv").read_text().replace(",coarse,", ",main,", 1))
    with pytest.raises(ValueError, match="the run 1000000 is not for that model"):
        algorithm.importOutputs("swapped.csv")
    assert algorithm.importOutputs("runs.csv") == 76

    assert main(["export", "s.db", "all.csv"]) == 0
    exported = csv.DictReader(Path("all.csv").read_text("utf-8-sig").splitlines())
    assert {(row["id"], row["model"], float(row["y"])) for row in exported} == {
        (row["id"], row["model"], row["y"]) for row in rows
    }


def test_nothing_is_told_if_a_run_of_either_model_is_refused():
    algorithm = study(None, None)
    ids, _ = algorithm.ask(76)
    for wrong in (1_000_060, 16):
        with pytest.raises(ValueError, match=f"unknown id {wrong}"):
            algorithm.tell([0, 1_000_000, wrong], [[1.0]] * 3)
        assert algorithm.getPending()[0] == ids


def test_a_correction_of_a_main_run_is_followed_through_both_phases():
    algorithm = study()
    right = ran(algorithm).getOutputSample()[3, 0]
    algorithm.tell([3], [[100.0]], replace=True)
    algorithm.tell([3], [[right]], replace=True)
    assert algorithm.getResult().getErrorBudget(ot_rss.Mean())["coarse runs"][0] > 0
    assert_near(algorithm.getResult(), ot_rss.Mean(), [MEAN])


def test_it_can_be_added_replaced_and_removed_while_a_study_is_under_way():
    def symbolic(formula):
        return ot.SymbolicFunction(list(INPUTS), [formula])

    first = result_of(fine, INPUTS, GUIDED, MaximumCallsNumber=20, StudyFile="s.db")
    useless = ran(study(cheap=symbolic("1 + 0 * a"), cost=0.1, StudyFile="s.db", MaximumCallsNumber=30))
    assert useless.getCoarseCallsNumber() == 30
    good = ran(study(cheap=symbolic("abs(a * b) + c + 0.45 * sin(3 * d)"), StudyFile="s.db", MaximumCallsNumber=70))
    assert good.getInputSample()[:20] == first.getInputSample()
    assert good.getCost() == pytest.approx(good.getCallsNumber() + 3 + 0.05 * (good.getCoarseCallsNumber() - 30))
    assert "Without them" in str(good)
    assert_near(good, ot_rss.Mean(), [MEAN])

    algorithm = algorithm_of(fine, INPUTS, GUIDED, StudyFile="s.db", MaximumCallsNumber=90)
    with pytest.raises(ValueError, match="give it to setCoarseModel"):
        algorithm.run()
    algorithm.setCoarseModel(None)
    last = ran(algorithm)
    assert (last.getCoarseCallsNumber(), int(last.getCost())) in [(good.getCoarseCallsNumber(), n) for n in (89, 90)]


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_it_can_be_added_to_a_study_of_an_earlier_release(release):
    shutil.copy(Path(record.__file__).with_name(release) / "guided_mean.db", "s.db")
    before = ot_rss.loadResult("s.db", record.DISTRIBUTION)
    size = before.getCallsNumber()
    algorithm = algorithm_of(record.MODEL, record.DISTRIBUTION, GUIDED, StudyFile="s.db", MaximumCallsNumber=2 * size)
    algorithm.setCoarseModel(lambda x: 0.9 * record.MODEL(x)[0], 0.05)
    algorithm.run()
    after = ot_rss.loadResult("s.db")
    assert after.getInputSample()[:size] == before.getInputSample()
    assert after.getErrorBudget(ot_rss.Mean())["coarse runs"][0] > 0
    points = ot.LowDiscrepancyExperiment(ot.SobolSequence(), record.DISTRIBUTION, 2**18).generate()
    assert_near(after, ot_rss.Mean(), record.MODEL(points).computeMean())


def test_two_decks_have_folders_of_their_own():
    def deck(formula):
        command = [sys.executable, "-S", "-c", f"a, b = @a@, @b@; print('y =', {formula}, 'in', @run_id@)"]
        return ot_rss.CommandModel(command, [], {"y": ("stdout", r"y = (\S+)")})

    algorithm = algorithm_of(deck("abs(a * b)"), {"a": ot.Normal(), "b": ot.Normal()}, GUIDED, MaximumCallsNumber=32)
    algorithm.setCoarseModel(deck("0.9 * abs(a * b)"), 0.26)
    algorithm.setRunFolder("runs", keep="all")
    result = ran(algorithm)
    assert len(list(Path("runs").iterdir())) == result.getCallsNumber() + result.getCoarseCallsNumber()
    assert "in 1000003" in Path("runs/1000003/stdout").read_text()
    x, y = np.transpose(result.drawCoarseModel().getDrawables()[-1].getData())
    assert len(x) >= 16 and x == pytest.approx(0.9 * y)


def test_the_report_shows_what_the_coarse_model_did():
    ran(study(StudyFile="s.db"))
    assert main(["report", "s.db", "s.html"]) == 0
    page = Path("s.html").read_text("utf-8")
    assert "Without them, these intervals" in page and "of both models" in page


@pytest.mark.parametrize("cost", [0, 1, 30, -0.1, np.nan, np.inf])
def test_a_cost_outside_the_unit_interval_is_refused(cost):
    with pytest.raises(ValueError, match="cost"):
        study(cost=cost)


def test_other_outputs_are_refused_and_no_main_run_is_lost():
    with pytest.raises(ValueError, match=r"the coarse model gives \(p, q\), but the main model gives \(y\)"):
        study(
            ot.SymbolicFunction(list(INPUTS), ["y"], "y := a"),
            ot.SymbolicFunction(list(INPUTS), ["p", "q"], "p := a; q := b"),
        )

    model, points = counted(fine)
    algorithm = study(model, lambda a, b, c, d: [a, b], BlockSize=1)
    with pytest.raises(ValueError, match="Both must have the same outputs"):
        algorithm.run()
    assert len(points) == 1
    algorithm.setCoarseModel(coarse, 0.05)
    assert ran(algorithm).getCallsNumber() == len(points)
    assert "Without them" in str(algorithm.getResult())


def test_run_times_that_contradict_the_cost_draw_a_warning():
    def slow(a, b, c, d):
        time.sleep(0.03)
        return fine(a, b, c, d)

    with pytest.warns(UserWarning, match=r"given as 0.2, but it takes [\d.]+ times as long"):
        study(slow, slow, cost=0.2, MaximumCallsNumber=16).run()


@given(st.integers(1, 200), st.integers(1, 40), st.integers(0, 5), st.floats(1e-3, 0.99), st.floats(0, 500))
def test_a_stage_keeps_within_the_budget_if_it_can(size, ratio, probes, cost, budget):
    main_runs, coarse_runs = within_budget(size, size * ratio, probes, cost, budget)
    assert 1 <= main_runs <= size and main_runs <= coarse_runs <= size * ratio
    if budget >= probes * (1 + cost) + 1 + cost * ratio + 1e-9:
        assert main_runs + probes + cost * (coarse_runs + probes) <= budget + 1e-9


def test_stages_with_coarse_runs_count_for_longer_than_others():
    def cheap(a, b, c, d):
        return fine(a, b, c, d) + np.sin(40 * b)

    def main(a, b, c, d):
        return cheap(a, b, c, d) + 0.1 * np.sin(50 * a)

    result = ran(study(main, cheap, cost=0.1, MaximumCallsNumber=115))
    evidence = result._analysis.evidence(ot_rss.Mean())
    assert len(evidence.stages) > 5
    assert all(stage.second_phase for stage in evidence.stages[:-5])
    assert_near(result, ot_rss.Mean(), [MEAN])


def test_a_corrected_coarse_run_leaves_no_trace_in_the_estimate():
    calls = []

    def mistyped(a, b, c, d):
        calls.append(coarse(a, b, c, d))
        return 1000 * calls[-1] if len(calls) == 70 else calls[-1]

    algorithm = study(cheap=mistyped, MaximumCallsNumber=36)
    spoilt = ran(algorithm).getConfidenceInterval(ot_rss.Mean())
    algorithm.tell([1_000_069], [[calls[69]]], replace=True)
    corrected = algorithm.getResult().getConfidenceInterval(ot_rss.Mean())
    assert corrected.contains([MEAN]) and 10 * width(corrected) < width(spoilt)


def meshed_study(label):
    def deck(**constants):
        script = "print('x = 7', 'y =', abs(@a@ * @b@) * (1 - @size@ / 100), 'end')"
        return ot_rss.CommandModel(python(script), [], {"y": ("stdout", rf"{label} = (\S+)")}, constants=constants)

    inputs = {"a": ot.Normal(), "b": ot.Normal(), "size": 1.0}
    algorithm = algorithm_of(deck(), inputs, GUIDED, MaximumCallsNumber=20, StudyFile="s.db")
    algorithm.setCoarseModel(deck(size=4.0), 0.2)
    algorithm.setRunFolder("runs", keep="all")
    return algorithm


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_coarse_runs_are_read_again_and_exported_with_their_own_constants():
    made = ran(meshed_study("x")).getCoarseCallsNumber()
    corrected = meshed_study("y")
    corrected.rereadOutputs()
    x, y = np.transpose(corrected.getResult().drawCoarseModel().getDrawables()[-1].getData())
    assert len(x) >= 8 and x / 0.96 == pytest.approx(y / 0.99)

    assert main(["export", "s.db", "runs.csv"]) == 0
    with open("runs.csv", encoding="utf-8-sig") as file:
        sizes = [(row["model"], float(row["size"])) for row in csv.DictReader(file)]
    assert set(sizes) == {("main", 1.0), ("coarse", 4.0)} and sizes.count(("coarse", 4.0)) == made


def test_coarse_runs_that_were_dropped_with_their_model_do_not_count_as_made():
    first, first_points = counted(coarse)
    algorithm = study(cheap=first, MaximumCallsNumber=30, BlockSize=4, StopCallback=lambda: len(first_points) >= 20)
    algorithm.run()
    assert algorithm.getPending()[0]
    second_points = []
    algorithm.setCoarseModel(lambda a, b, c, d: second_points.append(a) or fine(a, b, c, d), 0.05)
    algorithm.setStopCallback(None)
    assert ran(algorithm).getCoarseCallsNumber() == len(first_points) + len(second_points)


def test_a_second_call_with_the_same_wrong_outputs_makes_no_run():
    (of_fine, fine_points), (of_coarse, coarse_points) = counted(fine), counted(lambda a, b, c, d: [a, b])
    algorithm, counts = study(of_fine, of_coarse), []
    for _ in range(2):
        with pytest.raises(ValueError, match="same outputs"):
            algorithm.run()
        counts.append((len(fine_points), len(coarse_points)))
    assert counts[0] == counts[1]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stage_that_began_early_predicts_its_own_pool_after_the_late_run_has_failed():
    algorithm = study(None, None, Asynchronous=True, MaximumCallsNumber=200, FailedRunPolicy="random")

    def tell(ids, inputs):
        outputs = [[(coarse if algorithm.isCoarseRun(run) else fine)(*x)] for run, x in zip(ids, inputs, strict=True)]
        algorithm.tell(ids, outputs)

    ids, inputs = algorithm.ask(76)
    late = max(run for run in ids if not algorithm.isCoarseRun(run))
    others = [place for place, run in enumerate(ids) if run != late]
    tell([ids[place] for place in others], np.array(inputs)[others])
    of_early_stage = algorithm.ask(4)
    algorithm.tell([late], [[np.nan]])
    tell(*of_early_stage)
    plan = algorithm._keeper.study.plan
    while plan.stages[1].coarse.is_awaited:
        tell(*algorithm.ask(1))

    stage = plan.stages[1]
    predictions = stage.of_columns(np.array([0]))
    pool = stage.proposal.pool
    truths = fine(*pool.scores()[pool.rows(len(predictions.at_pool))].T)
    assert np.corrcoef(predictions.basis.outputs(predictions.at_pool)[:, 0], truths)[0, 1] > 0.5
