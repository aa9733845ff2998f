"""A model whose output is a field, as a function with one output per vertex and component."""

from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support.validate import Array

FIELD_MODELS = (ot.PointToFieldFunction, ot.PointToFieldFunctionImplementation, ot.OpenTURNSPythonPointToFieldFunction)


def flattened(model: Any) -> tuple[ot.Function, tuple[Array, int]]:
    """The function, whose outputs run along the mesh for each component in turn, and the vertices and components."""
    field = ot.PointToFieldFunction(model)
    vertices = np.array(field.getOutputMesh().getVertices())
    names = [f"{name}[{vertex}]" for name in field.getOutputDescription() for vertex in range(len(vertices))]
    function = ot.PythonFunction(field.getInputDimension(), len(names), lambda point: np.array(field(point)).T.ravel())
    function.setInputDescription(field.getInputDescription())
    function.setOutputDescription(names)
    return function, (vertices, field.getOutputDimension())
