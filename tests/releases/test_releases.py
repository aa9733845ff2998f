"""What each release recorded, against today's code."""

import json
import pickle
import pickletools
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import ot_rss
from tests.helpers import algorithm_of, assert_near, pointwise
from tests.releases import record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/signatures.json"))
PICKLES = ["experiments", "designs", "results", "others"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(params=["as released", "pickled again"])
def unpickled(request, release):
    def load(name):
        objects = pickle.loads((release / f"{name}.pickle").read_bytes())
        return objects if request.param == "as released" else pickle.loads(pickle.dumps(objects))

    return load


def expected(release, name):
    return json.loads((release / f"{name}.json").read_text())


@cache
def truths():
    points = ot.LowDiscrepancyExperiment(ot.SobolSequence(), record.DISTRIBUTION, 2**17).generate()
    outputs = np.ravel(record.MODEL(points))
    return np.array([outputs.mean(), outputs.std(), np.quantile(outputs, 0.9), np.mean(outputs > 4.5)])


def later_truth(name):
    a, variances = stats.norm(1, 0.5), np.array([1 / 4, 64 / 45])
    union = a.sf(2) + a.expect(lambda x: 1 - 1 / x, lb=1, ub=2)
    return {"taught": [6.0], "indices": variances / variances.sum(), "union": [union]}[name]


def assert_same_figures(result, release, name):
    """A guided interval from 0.2.0 on is that of today's error budget. It holds, and is not much wider than it was."""
    now, then = np.array(record.estimates(result)), np.array(expected(release, "estimates")[name])
    if name.startswith("guided"):  # its quantile is now the main crossing of a CDF that may have several
        assert np.all(np.abs(now[2, 0] - then[2, 0]) < 0.1 * np.ptp(then[2])), name
        then[2] = now[2] if release.name == "0.1.0" else [now[2, 0], *then[2, 1:]]
    budgeted = name.startswith("guided") and release.name != "0.1.0"
    assert np.allclose(now[:, : 1 if budgeted else 3], then[:, : 1 if budgeted else 3]), name
    if budgeted:
        assert np.all((now[:, 1] < truths()) & (truths() < now[:, 2])), name
        assert np.all(np.diff(now[:, 1:]) < 1.5 * np.diff(then[:, 1:])), name


def breaks(before, now):
    """Whether a call that suited the parameters ``before`` could fail ``now``."""
    kept, added = now[: len(before)], now[len(before) :]
    same = [each[:2] for each in kept] == [each[:2] for each in before]
    return not same or any(new[2] > old[2] for old, new in zip(before, kept, strict=True)) or any(e[2] for e in added)


def test_no_public_name_or_call_is_broken(release):
    now = record.signatures()
    released = expected(release, "signatures")
    assert [name for name, before in released.items() if name not in now or breaks(before, now[name])] == []


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=0, c=0: 0, False),
        (lambda a=0, b=0: 0, False),
        (lambda a: 0, True),
        (lambda a, renamed=0: 0, True),
        (lambda a, b: 0, True),
        (lambda a, b=0, *, c: 0, True),
        (lambda a, *, b=0: 0, True),
    ],
)
def test_which_changes_break_a_call(changed, broken):
    assert breaks(record.parameters(lambda a, b=0: 0), record.parameters(changed)) == broken


def test_a_seed_gives_the_same_points(release):
    now = record.seeded_points()
    for name, points in expected(release, "seeded_points").items():
        assert np.allclose(now[name], points, rtol=1e-9, atol=1e-10), name


@pytest.mark.parametrize("name", record.STUDIES)
def test_a_study_file_gives_the_same_estimates_and_goes_on(release, name, tmp_path):
    kind, statistic, _ = record.STUDIES[name]
    size = pickle.loads((release / "results.pickle").read_bytes())[name].getCallsNumber()
    path = shutil.copy(release / f"{name}.db", tmp_path)
    loaded = ot_rss.loadResult(path, record.DISTRIBUTION)
    assert loaded.getCallsNumber() == size
    assert_same_figures(loaded.getConditionalOnSuccess(), release, name)

    model, points = pointwise(lambda a, b: a + b * b)
    algorithm = algorithm_of(model, record.DISTRIBUTION, kind, StudyFile=path, Statistics=[statistic])
    assert_same_figures(algorithm.getResult().getConditionalOnSuccess(), release, name)
    pending = algorithm.getPending()[1]
    algorithm.setMaximumCallsNumber(200)
    algorithm.run()
    result = ot_rss.loadResult(path)
    assert result.getCallsNumber() == 200
    assert result.getInputSample()[:size] == loaded.getInputSample()
    assert np.array_equal(result.getOutputSample()[:size], loaded.getOutputSample(), equal_nan=True)
    assert result.getFailedRuns() == loaded.getFailedRuns()
    assert np.array_equal(points, result.getInputSample()[size:])
    assert np.array_equal(np.array(points)[: len(pending)], pending)
    assert len(np.unique(result.getInputSample(), axis=0)) == 200
    assert_near(result.getConditionalOnSuccess(), record.MEAN, [7 / 3])


def test_pickled_experiments_print_and_generate(release, unpickled):
    for name, experiment in unpickled("experiments").items():
        assert repr(experiment) == repr(record.experiments()[name])
        assert np.allclose(record.first_points(experiment), expected(release, "seeded_points")[name])
        assert ot.WeightedExperiment(experiment).generate().getSize() == experiment.getSize()


def test_pickled_designs_print_and_extend(release, unpickled):
    for name, design in unpickled("designs").items():
        assert "Design(size=" in repr(design)
        assert np.allclose(design.extend(design.getSize()), expected(release, "extensions")[name])


def test_pickled_results_print_and_estimate(release, unpickled):
    for name, result in unpickled("results").items():
        assert str(len(result.getWeights())) in str(result)
        assert_same_figures(result, release, name)
        assert result.buildFunctionalChaos(2).getMetaModel()([1.0, 1.0])[0] == pytest.approx(2)


def test_other_pickles_print_the_same(release, unpickled):
    objects, printed = unpickled("others"), expected(release, "printed")
    for name in ("strata", "weighted sample", "statistics", "comparison"):
        assert str(objects[name]) == printed[name]
    assert objects["statistics"] == record.STATISTICS


@pytest.mark.parametrize("name", PICKLES)
def test_a_new_pickle_names_one_module_of_the_package(name):
    objects = pickle.loads((RELEASES[-1] / f"{name}.pickle").read_bytes())
    texts = {text for _, text, _ in pickletools.genops(pickle.dumps(objects)) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("ot_rss.")} == {"ot_rss._pickling"}


def test_a_pickle_of_a_later_version_is_refused():
    restore, (kind, version, state) = ot_rss.Mean().__reduce_ex__(4)
    with pytest.raises(ValueError, match="upgrade ot_rss"):
        restore(kind, version + 1, state)


@pytest.mark.parametrize("name", ["rare_count", "atom", "tiny"])
def test_a_file_with_faulty_points_keeps_its_runs_and_does_not_converge(name, tmp_path):
    path = shutil.copy(RELEASES[0] / f"{name}.db", tmp_path)
    unchecked, algorithm = ot_rss.loadResult(path), record.awkward_study(name)
    algorithm.setStudyFile(path)
    with pytest.warns(UserWarning, match="points of damage do not follow.*new study"):
        algorithm.run()
    for result in (unchecked, algorithm.getResult(), ot_rss.loadResult(path)):
        assert not result.hasConverged()
        assert "points of damage" in str(result)
        assert result.getOutputSample() == unchecked.getOutputSample()
    with pytest.raises(ValueError, match="damage"):
        algorithm.ask(1)


def test_a_file_with_sound_points_still_converges(tmp_path):
    path = shutil.copy(RELEASES[0] / "sound_mixture.db", tmp_path)
    assert ot_rss.loadResult(path).hasConverged()
    algorithm = record.awkward_study("sound_mixture")
    algorithm.setStudyFile(path)
    algorithm.setMaximumRelativeWidth(0.02)
    algorithm.run()
    assert algorithm.getResult().hasConverged()


def test_a_pickled_result_with_faulty_points_does_not_converge():
    result = pickle.loads((RELEASES[0] / "others.pickle").read_bytes())["result with an atom"]
    assert result.getStopReason().startswith("doubtful points")


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", record.later_studies())
def test_earlier_runs_indices_and_events_of_a_release_open_and_go_on(release, name, tmp_path):
    pickled, estimate = pickle.loads((release / "later.pickle").read_bytes())[name]
    path, algorithm = shutil.copy(release / f"{name}.db", tmp_path), record.later_studies()[name]
    (statistic,) = algorithm.getStatistics()
    for result in (pickled, ot_rss.loadResult(path)):
        assert list(result.getEstimate(statistic)) == pytest.approx(estimate, rel=1e-9)
    algorithm.setStudyFile(path)
    algorithm.setMaximumCallsNumber(64)
    algorithm.run()
    later = ot_rss.loadResult(path)
    assert later.getCallsNumber() == 64
    assert later.getOutputSample()[: pickled.getCallsNumber()] == pickled.getOutputSample()
    if name == "indices":  # 64 runs leave their interval at [0, 1], although a quadratic is fitted closely
        assert list(later.getEstimate(statistic)) == pytest.approx(later_truth(name), rel=0.05)
    else:
        assert_near(later, statistic, later_truth(name))
