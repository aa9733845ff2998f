"""An ``ot.Graph`` of curves and clouds as inline SVG, so that a report needs no plotting library."""

from dataclasses import dataclass

import numpy as np
import openturns as ot

from ot_rss._support.convert import class_name
from ot_rss._support.validate import Array
from ot_rss.report import markup

_WIDTH, _HEIGHT = 680, 360
_LEFT, _RIGHT, _TOP, _BOTTOM = 104, 660, 40, 306
_MOST_POINTS = 4000
_DASHES = {"dashed": "7 4", "dotted": "1.5 3", "dotdash": "10 3 2 3"}
# Each is a path from its own centre.
_MARKERS = {
    "bullet": "m-1.8 0a1.8 1.8 0 1 0 3.6 0a1.8 1.8 0 1 0 -3.6 0",
    "fcircle": "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0 -7 0",
    "ftriangleup": "m0 -3.5l3.2 5.6h-6.4z",
    "times": "m-4 -4l8 8m0 -8l-8 8",
}


@dataclass(frozen=True)
class _Axis:
    """From values between ``low`` and ``high`` to pixels between ``start`` and ``stop``."""

    low: float
    high: float
    start: int
    stop: int
    logarithmic: bool

    @classmethod
    def around(cls, values: Array, start: int, stop: int, logarithmic: bool = False) -> "_Axis":
        values = np.log2(values) if logarithmic else values
        room = 0.04 * np.ptp(values) or 0.04 * abs(values[0]) or 1.0
        return cls(values.min() - room, values.max() + room, start, stop, logarithmic)

    def pixels(self, values: Array) -> Array:
        return np.interp(
            np.log2(values) if self.logarithmic else values, [self.low, self.high], [self.start, self.stop]
        )

    def ticks(self) -> list[tuple[float, str]]:
        """Return the pixel and the label of each tick."""
        if not self.logarithmic:
            values, style = self._even_ticks()
        elif self.low < 0:
            values, style = self._ticks_of_shares(), "g"
        else:
            values, style = self._ticks_of_counts(), ",.0f"
        return [(pixel, format(value, style)) for pixel, value in zip(self.pixels(values), values, strict=True)]

    def _ticks_of_shares(self) -> Array:
        decades = np.arange(np.ceil(self.low * np.log10(2)), self.high * np.log10(2))
        if len(decades) > 1:
            return 10.0 ** decades[:: 1 + len(decades) // 9]
        return np.array([float(f"{each:.2g}") for each in 2.0 ** np.linspace(self.low, self.high, 7)[1:-1]])

    def _ticks_of_counts(self) -> Array:
        powers = 2.0 ** np.arange(np.ceil(self.low), self.high)
        if len(powers) > 1:
            return powers[:: 1 + len(powers) // 9]
        return np.unique(np.rint(2.0 ** np.linspace(self.low, self.high, 9)[1:-1:2]))

    def _even_ticks(self) -> tuple[Array, str]:
        """Return round values at even steps, and a format with enough digits to tell them apart."""
        rough = (self.high - self.low) / 6
        step = next(each for each in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10, 20]) if each >= rough)
        values = np.ceil(self.low / step) * step + step * np.arange(7) + 0.0
        values = np.where(np.abs(values) < step / 2, 0, values)[values <= self.high]
        digits = int(np.clip(np.log10(max(abs(self.low), abs(self.high)) / step) + 2, 4, 16))
        return values, f".{digits}g"


def _escaped(text: str) -> str:
    """Without the escapes that a graph holds for Matplotlib."""
    return markup.text(text.replace(r"\$", "$"))


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {more}>{_escaped(text)}</text>'


def figure(graph: ot.Graph) -> str:
    drawables = list(graph.getDrawables())
    tables = [np.array(each.getData()) for each in drawables]
    if not tables:
        return ""
    every = np.vstack(tables)
    x = _Axis.around(every[:, 0], _LEFT, _RIGHT, graph.getLogScale() == ot.GraphImplementation.LOGX)
    y = _Axis.around(every[:, 1], _BOTTOM, _TOP, graph.getLogScale() == ot.GraphImplementation.LOGY)
    parts, legend_at = _frame(x, y, graph), _LEFT - 80
    for drawable, table in zip(drawables, tables, strict=True):
        table = table[:: 1 + len(table) // _MOST_POINTS]
        parts.append(_drawn(drawable, np.column_stack([x.pixels(table[:, 0]), y.pixels(table[:, 1])])))
        if legend := drawable.getLegend():
            is_cloud = class_name(drawable) == "Cloud"
            sample = [legend_at + 18] if is_cloud else [legend_at, legend_at + 26]
            parts.append(_drawn(drawable, np.array([[each, _TOP - 16] for each in sample])))
            parts.append(_text(legend_at + 30, _TOP - 12, legend, "start"))
            legend_at += 44 + round(6.6 * len(legend))
    title = _escaped(graph.getTitle())
    image = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{title}">{"".join(parts)}</svg>'
    return f"<figure><figcaption>{title}</figcaption>{image}</figure>"


def _drawn(drawable: ot.Drawable, pixels: Array) -> str:
    """Return a line or some markers, whose shapes tell them apart on paper without colour."""
    color = drawable.getColorCode()[:7]
    if class_name(drawable) != "Cloud" and len(pixels) > 1:
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in pixels)
        dashes = _DASHES.get(drawable.getLineStyle(), "none")
        return (
            f'<polyline points="{points}" fill="none" stroke="{color}" stroke-width="1.6" stroke-dasharray="{dashes}"/>'
        )
    marker = _MARKERS.get(drawable.getPointStyle(), _MARKERS["bullet"])
    path = "".join(f"M{a:.1f} {b:.1f}{marker}" for a, b in pixels)
    return f'<path d="{path}" fill="{color}" stroke="{color}" stroke-width="1.4"/>'


def _frame(x: _Axis, y: _Axis, graph: ot.Graph) -> list[str]:
    parts = [
        _text((_LEFT + _RIGHT) / 2, _HEIGHT - 10, graph.getXTitle()),
        _text(-(_TOP + _BOTTOM) / 2, 14, graph.getYTitle(), more='transform="rotate(-90)"'),
    ]
    for pixel, label in x.ticks():
        parts += [f'<path d="M{pixel:.1f} {_TOP}V{_BOTTOM}" stroke="#ddd"/>', _text(pixel, _BOTTOM + 18, label)]
    for pixel, label in y.ticks():
        parts += [f'<path d="M{_LEFT} {pixel:.1f}H{_RIGHT}" stroke="#ddd"/>', _text(_LEFT - 6, pixel + 4, label, "end")]
    return [*parts, f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="#444"/>']
