"""Whether a stored study, of any release, is of this distribution."""

from ot_rss.compat import format_1, format_2
from ot_rss.experiments.fingerprint import Fingerprint
from ot_rss.experiments.transform import Transform
from ot_rss.state.study_state import StudyState


def is_of(study: StudyState, transform: Transform) -> bool:
    """A study of an earlier release then gets today's fingerprint."""
    if study.unverified:
        return format_1.verify(study, transform)
    fingerprint = study.fingerprint
    if not fingerprint.matches(transform):
        return False
    if not len(fingerprint.atoms) and not len(fingerprint.masses):
        if not study.doubt and not format_2.has_these_points(study, transform):
            return False
        study.fingerprint = Fingerprint.of(transform)
    return True
