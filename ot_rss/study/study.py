"""Everything that a study file holds."""

from dataclasses import dataclass

from ot_rss._checks import Array
from ot_rss.study.plan import Plan
from ot_rss.study.runs import Runs
from ot_rss.study.settings import Settings


@dataclass
class Study:
    """``fingerprint`` identifies the distribution. ``halt`` says what cut the last ``run()`` short."""

    plan: Plan
    runs: Runs
    fingerprint: Array
    settings: Settings
    halt: str | None = None
