"""The progress of a study, as each of its readers sees it."""

from dataclasses import replace

from ot_rss.compat.first_plan import ContinuedPlan, ContinuedProgress
from ot_rss.experiments.quick import QuickTransform
from ot_rss.experiments.reweighting import Reweighting
from ot_rss.guided.guided_plan import GuidedPlan
from ot_rss.guided.guided_progress import GuidedProgress
from ot_rss.guided.sobol_indices import Sensitivity
from ot_rss.state.plan import Plan
from ot_rss.state.study_state import StudyState
from ot_rss.stopping.progress import Progress, View

_PROGRESS: dict[type[Plan], type[Progress]] = {
    Plan: Progress,
    GuidedPlan: GuidedProgress,
    ContinuedPlan: ContinuedProgress,
}


def sensitivity_of(study: StudyState, transform: QuickTransform | None, given_success: bool = False) -> Sensitivity:
    policy = "random" if given_success else study.goal.failure_policy
    return Sensitivity(study.plan, study.runs, transform, study.indices, policy)


def progress_of(
    study: StudyState,
    transform: QuickTransform | None,
    given_success: bool = False,
    change: Reweighting | None = None,
    sensitivity: Sensitivity | None = None,
) -> Progress:
    indices = (sensitivity or sensitivity_of(study, transform, given_success)).bounds
    return _PROGRESS[type(study.plan)](
        study.plan, study.goal, study.runs, View(given_success, study.categories, change, indices, transform)
    )


def as_if_random(study: StudyState) -> StudyState:
    return replace(study, goal=replace(study.goal, failure_policy="random"))
