"""Refined Stratified Sampling for OpenTURNS."""

from ot_rss.experiments.design import Design
from ot_rss.experiments.experiment import (
    HierarchicalLHSExperiment,
    RefinedStratifiedExperiment,
    ReplicatedLHSExperiment,
    StratifiedExperiment,
)
from ot_rss.experiments.strata import Strata

__version__ = "0.1.0"
