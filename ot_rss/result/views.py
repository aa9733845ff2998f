"""The progress of a study, as each of its readers sees it."""

from dataclasses import replace

from ot_rss.experiments.quick import QuickTransform
from ot_rss.guided.sobol_indices import Sensitivity
from ot_rss.state.study_state import StudyState
from ot_rss.stopping.progress import View


def sensitivity_of(study: StudyState, transform: QuickTransform | None, given_success: bool = False) -> Sensitivity:
    """Return the object that computes the study's Sobol' indices, and keeps its fits."""
    policy = "random" if given_success else study.goal.failure_policy
    return Sensitivity(study.plan, study.runs, transform, study.indices, policy)


def view_of(study: StudyState, transform: QuickTransform | None, given_success: bool = False) -> View:
    """Return the view of the runs under the law that they were made for."""
    indices = sensitivity_of(study, transform, given_success).bounds
    return View(given_success, study.categories, indices=indices, transform=transform)


def as_if_random(study: StudyState) -> StudyState:
    """Return the study with all its failures taken as random."""
    return replace(study, goal=replace(study.goal, failure_policy="random"))
