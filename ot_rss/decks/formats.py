"""A value as the text of a deck: never wider than its field, and never so rounded that it is another value."""

import re
from dataclasses import dataclass

import numpy as np
from scipy import special

from ot_rss._support.validate import Array

#: A count is an ``int``, and a real is a ``float``.
Value = int | float | str

# Twelve digits fit the 20 characters at which some solvers cut a number.
_USUAL_DIGITS = 12
_SPEC = re.compile(
    r"(?:(?P<fill>.)?(?P<align>[<>=^]))?(?P<flags>[-+ ]?z?#?)(?P<zero>0)?(?P<width>\d*)(?P<groups>[,_]?)"
    r"(?:\.(?P<digits>\d+))?(?P<kind>[bdeEfFgGnosxX%]?)"
)
_BASES = {"d": 10, "b": 2, "o": 8, "x": 16, "X": 16}
#: Rounding by this share of a value's spread draws a warning, and by the second share it is refused.
NOTICEABLE, INTOLERABLE = 0.01, 0.05
# A value that does not vary is judged as if its spread were this share of it.
_SPREAD_OF_A_CONSTANT = 0.1
_FEW_VALUES = 64
_WIDEN = ": widen its field, or leave the width out"


class DoesNotFit(ValueError):
    """A value cannot be written in its format."""


@dataclass(frozen=True, eq=False)
class Spread:
    """How much a value varies near each place of its range, which is what its rounding is judged by.

    ``edges`` are quantiles one normal score apart. The default has none, and judges each value as a constant.
    """

    edges: Array | None = None
    least_gap: float = np.inf

    @classmethod
    def of(cls, sample: Array) -> "Spread":
        """Return the spread of the law that this sample follows."""
        distinct = np.unique(sample)
        edges = np.unique(np.quantile(sample, special.ndtr(np.arange(-2, 3))))
        if len(distinct) > _FEW_VALUES and len(edges) > 1:
            return cls(edges)
        return cls(least_gap=np.diff(distinct).min(initial=np.inf))

    def rounding(self, value: float, written: float) -> float:
        """Return the error of a written value, as a share of the spread there."""
        if written == value:
            return 0.0
        if self.edges is None:
            return abs(written - value) / min(_SPREAD_OF_A_CONSTANT * abs(value), self.least_gap)
        gaps = np.diff(self.edges)
        gap = gaps[np.searchsorted(self.edges[1:-1], value)]
        beyond = max(self.edges[0] - value, value - self.edges[-1])
        return float(abs(written - value) / max(gap, beyond / 2))


class Format:
    """A format of Python's, such as ``10.4e``, whose width is that of a fixed field."""

    def __init__(self, spec: str) -> None:
        parts = _SPEC.fullmatch(spec)
        if parts is None:
            raise ValueError("Python knows no such format")
        if re.search(r"[1-9]\d{3}", spec):
            raise ValueError("a width or a precision must be below 1,000")
        if parts["groups"]:
            raise ValueError("a solver would end the number at its separator of thousands")
        self.spec = spec
        self._kind = parts["kind"].replace("n", "g")
        self._flags = parts["flags"]
        self._width = int(parts["width"] or 0)
        self._digits = int(parts["digits"]) if parts["digits"] else None
        self._fill = parts["fill"] or parts["zero"] or " "
        self._align = parts["align"] or ("=" if parts["zero"] else "")
        if self._kind in ("e", "E", "f", "F") and self._width <= (self._digits or 0):
            self._width = 0  # as in 1.6e, a habit from C: no number could fit, so it means no field
        if self._kind in _BASES and self._digits is not None:
            raise ValueError("a whole number has no precision")

    def written(self, value: Value, spread: Spread) -> str:
        """Return the text of a value. It loses digits to fit its field, if its ``spread`` can afford that."""
        if isinstance(value, str):
            return self._of_text(value)
        texts = self._shortenings(value)
        text = next((each for each in texts if not self._width or len(each) <= self._width), None)
        if text is None:
            raise DoesNotFit(f"{texts[0]} does not fit in {self._width} characters{_WIDEN}")
        if text != texts[0] and spread.rounding(value, self.read(text)) > INTOLERABLE:
            raise DoesNotFit(f"{value:.12g} fits in {self._width} characters only as {text}{_WIDEN}")
        return self._padded(text)

    def read(self, text: str) -> float:
        """Return the number that a solver gets from what this format wrote."""
        if self._fill != "0":
            text = text.replace(self._fill, "") if self._align == "=" else text.strip(self._fill)
        if self._kind in _BASES:
            return int(text, _BASES[self._kind])
        return float(text[:-1]) / 100 if self._kind == "%" else float(text)

    def _of_text(self, text: str) -> str:
        if self._kind not in ("", "s") or self._digits is not None or self._align == "=":
            raise DoesNotFit(f"{text!r} is text, whose format can have only a width and a side")
        if self._width and len(text) > self._width:
            raise DoesNotFit(f"{text!r} does not fit in {self._width} characters")
        return format(text, f"{self._fill}{self._align or '<'}{self._width or ''}")

    def _shortenings(self, value: float) -> list[str]:
        """Return the text that the format asks for, and then those with ever fewer digits."""
        kind = self._kind
        is_count = isinstance(value, int)
        if kind == "s":
            raise DoesNotFit(f"{value} is a number, and the format s is for text")
        if kind in _BASES or (is_count and not kind):
            if not float(value).is_integer():
                raise DoesNotFit(f"{value:.12g} is not a whole number")
            return [format(int(value), self._flags + kind)]

        digits = self._digits
        if digits is None:
            digits = 6 if kind else _USUAL_DIGITS
        kind = kind or "g"
        text = format(float(value), f"{self._flags}.{digits}{kind}")
        if "." not in text and not is_count and kind not in "fF%":  # a format such as .0f asks for no point
            text = _with_point(text, ".0")
        texts = [text]
        if len(text) > self._width > 0:
            for fewer in range(digits, -1, -1):
                text = format(float(value), f"{self._flags}.{fewer}{kind}")
                texts.append(text if "." in text or "." not in texts[0] else _with_point(text, "."))
        return texts

    def _padded(self, text: str) -> str:
        if self._align == "=":
            sign = text[0] if text[0] in "+- " else ""
            return sign + text[len(sign) :].rjust(self._width - len(sign), self._fill)
        return format(text, f"{self._fill}{self._align or '>'}{self._width or ''}")


def _with_point(text: str, point: str) -> str:
    """Without a decimal point, Fortran's F10.3 reads 210000 as 210, and a reader of YAML takes 1e-05 for text."""
    return re.sub(r"(?=[eE%]|$)", point, text, count=1)
