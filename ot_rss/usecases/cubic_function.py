"""The paper's cubic function."""

from math import comb, exp

import openturns as ot

from ot_rss._support import validate

# The standard deviation of log X1, and the upper bound of X2.
_CASES = {
    "A": (0.01, 20.0),
    "B": (0.1, 10.0),
    "C": (0.1, 7.0),
    "D": (0.1, 6.0),
    "E": (0.1, 5.0),
    "F": (0.3, 5.0),
    "G": (0.4, 5.0),
    "H": (0.45, 5.0),
    "I": (0.475, 5.0),
    "J": (0.5, 5.0),
}


class CubicModel:
    """The paper's cubic function, with its exact moments.

    The output is Y = X1² X2 - a X1 X2² + X1 X2, where X1 is lognormal, X2 is uniform and a is normal.

    Parameters
    ----------
    case : str, default "A"
        A letter from ``"A"`` to ``"J"``. The tails grow heavier along the alphabet.

    Attributes
    ----------
    dim : int
        The number of inputs, 3.
    model : ot.Function
        The function.
    distribution : ot.Distribution
        The distribution of the inputs.
    expectation, variance, skewness, kurtosis : float
        The exact moments. The kurtosis is 3 for a normal distribution; the paper gives its excess over 3.

    Raises
    ------
    ValueError
        If ``case`` is not one of those letters.

    Examples
    --------
    >>> round(CubicModel("A").expectation, 4)
    -113.3375
    """

    def __init__(self, case: str = "A") -> None:
        sigma, upper = _CASES[validate.one_of(case, "case", _CASES)]
        self.case = case
        self.dim = 3
        self.X1, self.X2, self.a = ot.LogNormal(0.0, sigma), ot.Uniform(0.0, upper), ot.Normal(1.0, 0.1)
        self.distribution = ot.JointDistribution([self.X1, self.X2, self.a])
        self.distribution.setDescription(["X1", "X2", "a"])
        self.model = ot.SymbolicFunction(["X1", "X2", "a"], ["Y"], "Y := X1^2 * X2 - a * X1 * X2^2 + X1 * X2")

        raw = [_raw_moment(order, sigma, upper) for order in range(5)]
        central = [sum(comb(n, k) * raw[k] * (-raw[1]) ** (n - k) for k in range(n + 1)) for n in range(5)]
        self.expectation = raw[1]
        self.variance = central[2]
        self.skewness = central[3] / central[2] ** 1.5
        self.kurtosis = central[4] / central[2] ** 2


def _raw_moment(n: int, sigma: float, upper: float) -> float:
    """E[Yⁿ], by expanding (X1 X2)ⁿ (X1 - a X2 + 1)ⁿ into products of independent powers."""
    moments_of_a = (1.0, 1.0, 1.01, 1.03, 1.0603)
    return sum(
        comb(n, j) * comb(n - j, i)
        * exp(((n + i) * sigma) ** 2 / 2)
        * upper ** (n + j) / (n + j + 1)
        * (-1) ** j * moments_of_a[j]
        for j in range(n + 1)
        for i in range(n - j + 1)
    )  # fmt: skip
