"""Estimates from designs that the user ran."""

from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot

from ot_rss._pickling import Pickled, Plain
from ot_rss._support import validate
from ot_rss._support.convert import data_frame
from ot_rss._support.names import column_names, positions
from ot_rss._support.validate import Array
from ot_rss.estimation.analysis import Analysis
from ot_rss.estimation.bounds import Bounds
from ot_rss.estimation.estimator import Estimator
from ot_rss.estimation.evidence import Evidence
from ot_rss.estimation.intervals import compute_bounds
from ot_rss.estimation.standard_errors import Replicates
from ot_rss.estimation.statistics import Statistic
from ot_rss.experiments.design import Design
from ot_rss.experiments.experiment import Experiment
from ot_rss.experiments.fingerprint import Fingerprint
from ot_rss.strata.boxes import Boxes
from ot_rss.strata.catalogue import LAYOUTS, layout_name
from ot_rss.strata.lattice import FoldedLattice
from ot_rss.strata.repeated import Repeated, Stratification


class StratifiedEstimator(Estimator, Pickled):
    """Estimates and confidence intervals from a design and its outputs.

    Extending the design later does not change the estimator.

    Parameters
    ----------
    design : Design, sequence of Design, or 2-d sequence of float
        One design, or independent designs of one size, which ``method="replicates"`` needs. Or the inputs of a
        Monte Carlo sample or a Latin hypercube. The intervals take those as independent, so they err wide for LHS.
    outputSample : 2-d sequence of float
        One row of outputs per point. For several designs, one such sample per design.

    Examples
    --------
    >>> import openturns as ot, ot_rss
    >>> design = ot_rss.RefinedStratifiedExperiment(ot.Uniform(0.0, 1.0), 256).generateDesign()
    >>> estimator = StratifiedEstimator(design, design.getSample())
    >>> round(estimator.getEstimate(ot_rss.Mean())[0], 2)
    0.5
    """

    def __init__(self, design: Any, outputSample: Any) -> None:
        if not _holds_designs(design):
            self._from_plain(_of_sample(design, outputSample))
            return
        designs, samples = _as_lists(design, outputSample)
        first, tables = designs[0], [validate.finite_table(sample, "outputSample") for sample in samples]
        for table in tables:
            if table.shape != (first.getSize(), tables[0].shape[1]):
                raise ValueError(f"outputSample has shape {table.shape}, but the design has {first.getSize()} points")
        names = [column_names(sample, tables[0].shape[1]) for sample in samples]
        tables = [table[:, positions(own, names[0], "outputs")] for table, own in zip(tables, names, strict=True)]
        self._from_plain(
            {
                "layouts": [(layout_name(each._layout), each._layout.state) for each in designs],
                "distribution": first.getDistribution(),
                "inputs": _interleave([np.array(each.getSample()) for each in designs]),
                "outputs": _interleave(tables),
                "output_names": names[0],
            }
        )

    def _to_plain(self) -> Plain:
        return self._plain

    def _from_plain(self, state: Plain) -> None:
        self._plain = state
        self._analysis = _DesignAnalysis(state)

    def __repr__(self) -> str:
        return f"StratifiedEstimator(size={len(self._analysis.outputs)}, outputs={self._analysis.output_names})"

    def asDataFrame(self) -> Any:
        """Return the runs as a pandas DataFrame.

        Returns
        -------
        pandas.DataFrame
            A row for each run, with its inputs, its outputs and its weight.
        """
        analysis = self._analysis
        rows = np.column_stack([analysis.inputs, analysis.outputs, analysis.weights()])
        return data_frame(rows, [*analysis.input_names, *analysis.output_names, "weight"])


class _DesignAnalysis(Analysis):
    """The analysis of designs whose points take turns in the rows, from the plain state of their estimator."""

    level = 0.95
    method = "pairs"

    def __init__(self, state: Plain) -> None:
        self.inputs = state["inputs"]
        self.outputs = state["outputs"]
        self.distribution = state["distribution"]
        self.input_names = state.get("input_names") or list(state["distribution"].getDescription())
        self.output_names = state["output_names"]

        self._layouts = [LAYOUTS[name](arrays) for name, arrays in state["layouts"]]
        size = len(self.outputs) // len(self._layouts)
        self._runs = Evidence.of_designs([(layout, size) for layout in self._layouts], self.outputs)
        first, *others = self._layouts
        if not others and isinstance(first, Repeated) and first.block > 1:  # its blocks are independent designs
            self._runs = replace(self._runs, replicates=Replicates(np.arange(size) // first.block))

    def weights(self) -> Array:
        return self._runs.weights

    def evidence(self, statistic: Statistic) -> Evidence:
        return self._runs.select(statistic.output_columns(self.output_names))

    def bounds(self, statistic: Statistic, level: float, method: str) -> Bounds:
        return compute_bounds(self.evidence(statistic), statistic, level, method)

    def runs_are_independent(self) -> bool:
        return all(layout.independent for layout in self._layouts)

    def is_lattice(self) -> bool:
        return any(isinstance(layout, FoldedLattice) for layout in self._layouts)

    def check_method(self, method: str) -> None:
        if method == "replicates" and not self._runs.replicates.labels.any():
            raise ValueError(
                "method 'replicates' needs several independent designs: pass a list of designs and a list of "
                "their outputs, or use 'pairs'"
            )

    def require_outputs(self, columns: list[int] | None = None) -> None:
        """Do nothing, since the outputs were checked when the estimator was made."""


def _holds_designs(design: Any) -> bool:
    if isinstance(design, Experiment | ot.WeightedExperiment | ot.WeightedExperimentImplementation):
        raise TypeError("design must be a Design, from an experiment's generateDesign(), or a sample of inputs")
    return isinstance(design, Design) or (
        isinstance(design, list | tuple) and any(isinstance(x, Design) for x in design)
    )


def _of_sample(input_sample: Any, output_sample: Any) -> Plain:
    inputs, outputs = (
        validate.finite_table(input_sample, "inputSample"),
        validate.finite_table(output_sample, "outputSample"),
    )
    if len(inputs) != len(outputs):
        raise ValueError(f"outputSample has {len(outputs)} rows, but inputSample has {len(inputs)}")
    layout = Stratification.start(Boxes.cube(1), np.array([1]), np.random.default_rng(0))
    return {
        "layouts": [(layout_name(layout), layout.state)],
        "distribution": None,
        "inputs": inputs,
        "outputs": outputs,
        "input_names": column_names(input_sample, inputs.shape[1], "X"),
        "output_names": column_names(output_sample, outputs.shape[1]),
    }


def _as_lists(design: Any, outputs: Any) -> tuple[list[Design], list[Any]]:
    if isinstance(design, Design):
        return [design], [outputs]
    if not all(isinstance(each, Design) for each in design):
        raise TypeError("design must be a Design, from an experiment's generateDesign(), or a list of them")
    if len(outputs) != len(design):
        raise ValueError(f"outputSample must hold one sample for each of the {len(design)} designs")
    fingerprint = Fingerprint.of(design[0]._transform)
    if not all(each.getSize() == design[0].getSize() and fingerprint.matches(each._transform) for each in design):
        raise ValueError("every design must have the same size and distribution")
    if len({each._layout.state["seed"].tobytes() for each in design}) < len(design):
        raise ValueError("design holds the same design twice, but replicates must be independent")
    return list(design), list(outputs)


def _interleave(tables: list[Array]) -> Array:
    return np.stack(tables, axis=1).reshape(-1, tables[0].shape[1])
