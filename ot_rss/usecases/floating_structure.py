"""A stand-in for the paper's floating structure under an underwater shock."""

from typing import Any

import numpy as np
import openturns as ot

from ot_rss._support.validate import Array

_WATER_DENSITY = 998.0  # kg/m³
_SOUND_SPEED = 1450.0  # m/s
_DRAFT = 5.08  # m
_MASS_RATIO = 5.0
_PULSATION = 2 * np.pi * 5.0  # rad/s, of the equipment on a fixed base
_NOMINAL_CHARGE = 117.0  # lb of TNT
_NOMINAL_PRESSURE = 16.12e6  # Pa
_NOMINAL_DECAY = 0.423e-3  # s

# Per square metre of hull, whose two masses together displace the draft.
_HULL_MASS = _WATER_DENSITY * _DRAFT / (1 + _MASS_RATIO)
_IMPEDANCE = _WATER_DENSITY * _SOUND_SPEED

# The steps resolve the pulse, the fastest part of the motion. The peak comes after a quarter of the
# equipment's period, near 50 ms, and is slow enough to be looked for at every fourth step.
_STEP = 2.5e-5
_STEPS_PER_LOOK = 4
_LOOKS = 750


class FloatingStructureModel:
    """The peak velocity of equipment on a floating hull that is hit by an underwater shock.

    The paper gives the mass ratio of 5, the two input distributions and the output. The rest is a
    textbook stand-in that the paper does not confirm, so its figures are not the paper's:

    - The hull is a rigid plate that radiates plane waves into water of 998 kg/m³ and 1,450 m/s.
      There is no cavitation, gravity or buoyancy. The two masses displace a draft of 5.08 m.
    - A linear spring and damper carry the equipment, at 5 Hz on a fixed base.
    - The pulse is a step that decays exponentially: 16.12 MPa and 0.423 ms for 117 lb of TNT.
      The pressure scales as the charge to the power 1.13/3, and the decay time to the power 0.77/3.

    Attributes
    ----------
    dim : int
        The number of inputs, 2.
    model : ot.Function
        From the damping ratio and the charge in lb of TNT to the peak velocity in m/s.
    distribution : ot.Distribution
        The distribution of the inputs.

    Examples
    --------
    >>> structure = FloatingStructureModel()
    >>> list(structure.distribution.getDescription())
    ['damping', 'charge']
    >>> structure.model([0.025, 117.0])[0] > 0
    True
    """

    def __init__(self) -> None:
        self.dim = 2
        self.damping = ot.TruncatedDistribution(ot.Normal(0.025, 0.01), 0.0, ot.TruncatedDistribution.LOWER)
        self.charge = ot.Normal(_NOMINAL_CHARGE, 1.17)
        self.distribution = ot.JointDistribution([self.damping, self.charge])
        self.distribution.setDescription(["damping", "charge"])
        self.model = ot.PythonFunction(2, 1, func_sample=_peak_velocity)
        self.model.setDescription(["damping", "charge", "V2"])


def _peak_velocity(sample: Any) -> Array:
    damping, charge = np.array(sample).T
    pressure = _NOMINAL_PRESSURE * (charge / _NOMINAL_CHARGE) ** (1.13 / 3)
    decay = _NOMINAL_DECAY * (charge / _NOMINAL_CHARGE) ** (0.77 / 3)

    # The state is the incident pressure, the hull's velocity, the spring's compression and the
    # equipment's velocity. Its rate of change is this matrix times the state.
    equipment = np.zeros((len(charge), 4))
    equipment[:, 1], equipment[:, 2] = 2 * damping * _PULSATION, _PULSATION**2
    equipment[:, 3] = -equipment[:, 1]
    rates = np.zeros((len(charge), 4, 4))
    rates[:, 0, 0] = -1 / decay
    rates[:, 1] = np.array([2, -_IMPEDANCE, 0, 0]) / _HULL_MASS - _MASS_RATIO * equipment
    rates[:, 2] = 0, 1, 0, -1
    rates[:, 3] = equipment

    # For a linear system, a classical Runge-Kutta step is this polynomial of the matrix.
    step = np.eye(4)
    for order in (4, 3, 2, 1):
        step = np.eye(4) + rates @ step * (_STEP / order)
    step = np.ascontiguousarray(np.linalg.matrix_power(step, _STEPS_PER_LOOK).transpose(1, 2, 0))
    state = np.zeros((4, len(charge)))
    state[0], peak = pressure, np.zeros(len(charge))
    for _ in range(_LOOKS):
        state = np.einsum("ijn,jn->in", step, state)
        np.maximum(peak, state[3], out=peak)
    return peak[:, None]
