"""Refined Stratified Sampling for OpenTURNS."""

from ot_rss import _first_pickles, diagnostics, usecases
from ot_rss.estimation.indices import FirstOrderIndices, TotalOrderIndices
from ot_rss.estimation.sensitivity import computeSobolIndices
from ot_rss.estimation.statistics import (
    Kurtosis,
    Mean,
    Probability,
    Quantile,
    Skewness,
    StandardDeviation,
    Statistic,
    Superquantile,
    Variance,
)
from ot_rss.estimation.stratified_estimator import StratifiedEstimator
from ot_rss.estimation.weighted_sample import WeightedSample
from ot_rss.experiments.design import Design
from ot_rss.experiments.experiment import (
    HierarchicalLHSExperiment,
    RefinedStratifiedExperiment,
    ReplicatedLHSExperiment,
    StratifiedExperiment,
)
from ot_rss.experiments.tiling import Strata
from ot_rss.study.algorithm import RefinedStratifiedAlgorithm
from ot_rss.study.guided_algorithm import GuidedStratifiedAlgorithm
from ot_rss.study.result import StudyResult, loadResult

__version__ = "0.2.0"

_first_pickles.install()

__all__ = [
    "Design",
    "FirstOrderIndices",
    "GuidedStratifiedAlgorithm",
    "HierarchicalLHSExperiment",
    "Kurtosis",
    "Mean",
    "Probability",
    "Quantile",
    "RefinedStratifiedAlgorithm",
    "RefinedStratifiedExperiment",
    "ReplicatedLHSExperiment",
    "Skewness",
    "StandardDeviation",
    "Statistic",
    "Strata",
    "StratifiedEstimator",
    "StratifiedExperiment",
    "StudyResult",
    "Superquantile",
    "TotalOrderIndices",
    "Variance",
    "WeightedSample",
    "computeSobolIndices",
    "diagnostics",
    "loadResult",
    "usecases",
]
