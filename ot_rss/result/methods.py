"""The one place that tells a plain study from a guided one. All others call the interfaces that are chosen here."""

import openturns as ot

from ot_rss.compat.first_plan import ContinuedPlan, ContinuedProgress
from ot_rss.experiments.transform import Transform
from ot_rss.guided.guided_plan import GuidedPlan
from ot_rss.guided.guided_progress import GuidedProgress
from ot_rss.result.guided_analysis import GuidedAnalysis
from ot_rss.result.study_analysis import StudyAnalysis
from ot_rss.state.plan import Plan
from ot_rss.state.study_state import StudyState
from ot_rss.stopping.progress import Progress, View

_METHODS: dict[type[Plan], tuple[type[Progress], type[StudyAnalysis]]] = {
    Plan: (Progress, StudyAnalysis),
    GuidedPlan: (GuidedProgress, GuidedAnalysis),
    ContinuedPlan: (ContinuedProgress, GuidedAnalysis),
}


def progress_of(study: StudyState, view: View) -> Progress:
    """Return the intervals along the course of a study."""
    progress_class, _ = _METHODS[type(study.plan)]
    return progress_class(study.plan, study.goal, study.runs, view)


def analysis_of(
    study: StudyState, law: ot.Distribution | None, given_success: bool = False, other_law: Transform | None = None
) -> StudyAnalysis:
    """Return the analysis of a study whose runs have all ended."""
    progress_class, analysis_class = _METHODS[type(study.plan)]
    return analysis_class(study, progress_class, law, given_success, other_law)
