"""Design metrics, the optimal split of a stratum, and the comparison of experiments."""

from ot_rss.diagnostics.comparison import ExperimentComparison, compareExperiments
from ot_rss.diagnostics.metrics import (
    computeAreaMetric,
    computeConditionNumber,
    computeSpuriousCorrelation,
    computeVoronoiMetric,
    computeVoronoiRatio,
    computeWrapAroundDiscrepancy,
)
from ot_rss.diagnostics.splitting import computeOptimalSplit, computeSplitVariance

__all__ = [
    "ExperimentComparison",
    "compareExperiments",
    "computeAreaMetric",
    "computeConditionNumber",
    "computeOptimalSplit",
    "computeSplitVariance",
    "computeSpuriousCorrelation",
    "computeVoronoiMetric",
    "computeVoronoiRatio",
    "computeWrapAroundDiscrepancy",
]
