"""Solvers that have a true coarse setting. Each takes standard normal values, and that setting."""

import re
import subprocess
from dataclasses import dataclass
from functools import cache

import numpy as np
import rebound
import skfem
from scipy import optimize, sparse
from scipy.linalg import solveh_banded
from skfem.helpers import ddot, dot, grad, sym_grad, trace


@dataclass(frozen=True)
class TwoLevels:
    solve: object
    dimension: int
    fine_setting: float
    coarse_setting: float

    def __call__(self, u):
        return float(self.solve(np.asarray(u), self.fine_setting))

    def coarse(self, u):
        return float(self.solve(np.asarray(u), self.coarse_setting))


def _bands(matrices, order):
    """The upper bands of symmetric matrices, with their rows and columns in this order."""
    upper = [sparse.triu(matrix.tocsr()[order][:, order]).tocoo() for matrix in matrices]
    width = max((each.col - each.row).max() for each in upper)
    bands = np.zeros((len(upper), width + 1, len(order)))
    for band, each in zip(bands, upper, strict=True):
        band[width + each.row - each.col, each.col] = each.data
    return bands


@cache
def _plate(cells):
    edges = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(edges, edges), skfem.ElementQuad1())
    inner = basis.complement_dofs(basis.get_dofs())

    def conduction(patch):
        def form(u, v, w):
            return dot(grad(u), grad(v)) * (np.floor(4 * w.x[0]) + 4 * np.floor(4 * w.x[1]) == patch)

        return skfem.BilinearForm(form).assemble(basis)

    heat = skfem.LinearForm(lambda v, w: 100 * v).assemble(basis)[inner]
    return _bands(map(conduction, range(16)), inner), heat


def hot_plate(u, cells):
    """The highest temperature of a heated plate of 16 patches, on a mesh with so many cells to a side."""
    patches, heat = _plate(cells)
    return solveh_banded(np.tensordot(np.exp(0.5 * u), patches, 1), heat).max()


@cache
def _beam(layers):
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 6, 6 * layers + 1), np.linspace(0, 1, layers + 1))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    x = basis.doflocs[0]
    free = np.flatnonzero((x > 0) & (x < 6))

    def stiffness(block):
        def form(u, v, w):
            of_u, of_v = sym_grad(u), sym_grad(v)
            is_inside = np.floor(1.5 * w.x[0]) + 9 * np.floor(2 * w.x[1]) == block
            return (0.77 * ddot(of_u, of_v) + 0.33 * trace(of_u) * trace(of_v)) * is_inside

        return skfem.BilinearForm(form).assemble(basis)

    def weight(third):
        return skfem.LinearForm(lambda v, w: v[1] * (np.floor(w.x[0] / 2) == third)).assemble(basis)[free]

    return _bands(map(stiffness, range(18)), free), np.array([weight(third) for third in range(3)])


def clamped_beam(u, layers):
    """The largest deflection of a beam of 18 blocks under three loads, with so many layers of elements."""
    blocks, weights = _beam(layers)
    loads = 1 + 0.2 * u[18:]
    return solveh_banded(np.tensordot(np.exp(0.5 * u[:18]), blocks, 1), loads @ weights).max()


def three_planets(u, step):
    """The largest eccentricity of a planet that two heavier ones disturb, with this time step."""
    system = rebound.Simulation()
    system.add(m=1)
    system.add(m=1e-5, a=1, e=0.03 * np.exp(0.2 * u[0]), omega=0.5 * u[1])
    system.add(m=2e-3 * np.exp(0.25 * u[2]), a=1.75 + 0.04 * u[3], e=0.08 * np.exp(0.2 * u[4]), f=1 + 0.4 * u[5])
    system.add(m=3e-3 * np.exp(0.25 * u[6]), a=3.1 + 0.08 * u[7], e=0.05 * np.exp(0.2 * u[8]), f=3 + 0.4 * u[9])
    system.integrator, system.dt = "whfast", step
    eccentricities = []
    for _ in range(10):
        system.steps(round(6 / step))
        eccentricities.append(system.particles[1].e)
    return max(eccentricities)


_LADDER = """ladder
V1 in 0 PULSE(0 5 0 5u 5u 1 2)
R1 in a {0}
L1 a b {1}
C1 b 0 {2}
L2 b c {3}
C2 c 0 {4}
L3 c d {5}
C3 d 0 {6}
L4 d out {7}
C4 out 0 {8}
D1 out rail diode
V2 rail 0 {9}
R2 out 0 {10}
.model diode D(RS={11})
.options trtol=100
.tran {step} 600u 0 {step}
.meas tran peak MAX v(out)
.end
"""


def ladder(u, step):
    """The overshoot of a filter of four stages, which a diode starts to clip, with this longest time step."""
    values = np.array([12, *[1e-3, 1e-6] * 4, 6.4, 400, 60]) * np.exp(u * [0.15, *[0.25] * 8, 0.03, 0.2, 0.2])
    deck = _LADDER.format(*values, step=step)
    printed = subprocess.run(["ngspice", "-b"], input=deck, capture_output=True, text=True).stdout
    return re.search(r"peak\s*=\s*(\S+)", printed)[1]


# Of a ring of five buses: the flow on each line, the output of each plant, and the load that is shed.
_BALANCE = np.hstack([np.eye(5) - np.roll(np.eye(5), 1, axis=1), np.eye(5), np.eye(5)])


@cache
def _day(periods):
    hours = (np.arange(periods) + 0.5) / periods
    profiles = 1 + 0.12 * np.cos(np.pi * hours[:, None] + 0.3 * np.arange(5))
    return profiles, sparse.block_diag([_BALANCE] * periods, format="csc")


def dispatch(u, periods):
    """The least cost of serving five loads through a day of so many periods."""
    profiles, balance = _day(periods)
    loads = np.ravel(profiles * (100 + 15 * u[:5]))
    capacities = np.array([220, 60, 150, 80, 140]) * np.exp(0.08 * u[5:10])
    prices = np.array([10, 40, 20, 60, 30]) * np.exp(0.1 * u[10:])
    lower = np.tile(np.repeat([-50, 0, 0], 5), periods)
    upper = np.tile(np.concatenate([[50] * 5, capacities, [np.inf] * 5]), periods)
    costs = np.tile(np.concatenate([[0] * 5, prices, [150] * 5]), periods) / periods
    constraints = optimize.LinearConstraint(balance, loads, loads)
    return optimize.milp(costs, bounds=optimize.Bounds(lower, upper), constraints=constraints).fun


SOLVERS = {
    "hot plate (scikit-fem)": TwoLevels(hot_plate, 16, 48, 12),
    "clamped beam (scikit-fem)": TwoLevels(clamped_beam, 21, 16, 4),
    "three planets (REBOUND)": TwoLevels(three_planets, 10, 0.04, 1.2),
    "ladder (ngspice)": TwoLevels(ladder, 12, 0.3e-6, 9e-6),
    "dispatch (HiGHS)": TwoLevels(dispatch, 15, 60, 2),
}


@cache
def _rod(cells, modes):
    x = np.linspace(0, 1, cells + 1)
    weights = np.full(cells + 1, x[1])
    weights[[0, -1]] /= 2
    waves = np.sin(np.pi * np.outer(np.arange(1, modes + 1), x))
    ripples = np.sin(np.pi * np.outer([2, 3, 9, 21], x)).T @ [1, 1, 50, 50]
    starts = np.array([np.sin(np.pi * x), ripples])
    return 2 * (starts * weights) @ waves.T * (waves @ weights)


def heat_equation(x, cells, modes):
    """The mean temperature of a rod, for seven values from -1 to 1, by a Fourier series on so many cells.

    This is the problem of Dakota's tutorial, from Geraci, Eldred and Iaccarino, "A multifidelity control variate
    approach for the multilevel Monte Carlo technique", 2015.
    """
    x = np.asarray(x)
    a, b, c = np.pi * x[:3]
    amplitudes = [50 * np.prod(4 * np.abs(x[4:]) - 1), 3.5 * (np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2)]
    diffusivity = 0.005 + 0.004 * x[3]
    decays = np.exp(-0.5 * diffusivity * np.square(np.pi * np.arange(1, modes + 1)))
    return float(amplitudes @ _rod(cells, modes) @ decays)
