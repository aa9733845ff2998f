"""Refined Stratified Sampling for OpenTURNS."""

from ot_rss import diagnostics, usecases
from ot_rss._support.version import VERSION as _VERSION
from ot_rss.adapters.current_run import getCurrentRun
from ot_rss.adapters.distributions import buildDistribution
from ot_rss.compat import pickles as _pickles
from ot_rss.decks.column import Column
from ot_rss.decks.command_model import CommandModel
from ot_rss.estimation.indices import FirstOrderIndices, TotalOrderIndices
from ot_rss.estimation.limits import OutOfLimits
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
from ot_rss.execution.slurm import Slurm
from ot_rss.experiments.design import Design
from ot_rss.experiments.experiment import (
    HierarchicalLHSExperiment,
    LatticeLHSExperiment,
    RefinedStratifiedExperiment,
    ReplicatedLHSExperiment,
    StratifiedExperiment,
)
from ot_rss.experiments.tiling import Strata
from ot_rss.result.study_result import StudyResult, loadResult
from ot_rss.study.algorithm import RefinedStratifiedAlgorithm
from ot_rss.study.guided_algorithm import GuidedStratifiedAlgorithm
from ot_rss.toml_study.described_study import loadStudy

__version__ = _VERSION

_pickles.install(StudyResult)

__all__ = [
    "Column",
    "CommandModel",
    "Design",
    "FirstOrderIndices",
    "GuidedStratifiedAlgorithm",
    "HierarchicalLHSExperiment",
    "Kurtosis",
    "LatticeLHSExperiment",
    "Mean",
    "OutOfLimits",
    "Probability",
    "Quantile",
    "RefinedStratifiedAlgorithm",
    "RefinedStratifiedExperiment",
    "ReplicatedLHSExperiment",
    "Skewness",
    "Slurm",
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
    "buildDistribution",
    "computeSobolIndices",
    "diagnostics",
    "getCurrentRun",
    "loadResult",
    "loadStudy",
    "usecases",
]
