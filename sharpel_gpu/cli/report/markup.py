"""Write a chart as HTML and SVG.

Everything is placed in percent, so that a chart fills any width while its text keeps its size.
`Markup.format` escapes every text that it is given.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup

from sharpel_gpu._charts.axis import Axis
from sharpel_gpu._charts.chart import LINE_HEIGHT, Arrow, Bars, Chart, Curve, Dots, Note, Rule

_MOST_CURVE_POINTS = 400
_CURVE_GRID = 1000
_CROWD = 500  # dots, from which on they are drawn smaller
_BAR_WIDTH = 0.7

_DOT = Markup('<i style="left:{:.1f}%;top:{:.1f}%"{}></i>')
_TAG = Markup('<span class="tag{}" style="left:{:.1f}%;top:{:.1f}%"><bdi>{}</bdi></span>')
_IN_FRONT = Markup('<svg class="front">{}</svg>')
_LINE = Markup('<line class="{}" x1="{:.2f}%" y1="{:.2f}%" x2="{:.2f}%" y2="{:.2f}%"/>')


def chart_html(chart: Chart, summary: str, rows: Sequence[str]) -> Markup:
    """Return a chart whose dots and curves show their entry in `rows` when pointed at."""
    drawn = [*_grid(chart)]
    placed = [*_ticks(chart)]
    for layer in chart.layers:
        match layer:
            case Dots():
                placed.append(_dots(chart, layer, rows))
            case Note():
                placed.append(_note(chart, layer))
            case Curve():
                drawn.append(_curve(chart, layer, rows))
            case Bars():
                drawn += _bars(chart, layer)
            case Rule(value, upright, dashed):
                drawn.append(_rule(chart, value, upright, "cutoff" if dashed else "zero"))
    arrows = [
        _LINE.format("arrow", *_place(chart, 0, 0), *_place(chart, layer.x, layer.y))
        for layer in chart.layers
        if isinstance(layer, Arrow)
    ]
    if arrows:
        placed.append(_IN_FRONT.format(Markup().join(arrows)))
    is_list = chart.y.ticks is not None
    n_dots = sum(len(layer.x) for layer in chart.layers if isinstance(layer, Dots))
    return Markup(
        '<div class="chart{kind}" role="img" aria-label="{summary}" '
        'style="--lines:{lines}"><div class="legend">{legend}</div><div class="y-title">{y}</div>'
        '<div class="gutter">{gutter}</div><div class="area"><svg>{drawn}</svg>{placed}</div>'
        '<div class="x-title">{x}</div></div>'
    ).format(
        kind=" list" if is_list else " crowded" if n_dots >= _CROWD else "",
        summary=summary,
        gutter=Markup("<br>").join(text for _, text in chart.y.marks()),
        lines=len(chart.y.marks()),
        legend=Markup().join(map(_key, chart.legend())),
        y=_title(chart.y),
        x=_title(chart.x),
        drawn=Markup().join(drawn),
        placed=Markup().join(placed),
    )


def _place(chart: Chart, x: np.ndarray | float, y: np.ndarray | float) -> tuple[np.ndarray, ...]:
    """Return percentages from the left and from the top."""
    return 100 * chart.x.fraction(x), 100 - 100 * chart.y.fraction(y)


def _title(axis: Axis) -> str:
    return f"{axis.title}, compressed scale" if axis.compressions else axis.title


def _key(layer: Dots | Curve | Bars) -> Markup:
    shape = layer.shape if isinstance(layer, Dots) else "stroke" if isinstance(layer, Curve) else ""
    return Markup('<span><b class="{}" style="color:{}"></b><bdi>{}</bdi></span>').format(
        shape, layer.colour, layer.label
    )


def _ticks(chart: Chart) -> Iterator[Markup]:
    for value, text in chart.x.marks():
        left, _ = _place(chart, value, 0)
        yield Markup('<span class="x" style="left:{:.2f}%">{}</span>').format(left, text)
    for value, text in chart.y.marks():
        _, top = _place(chart, 0, value)
        yield Markup('<span class="y" style="top:{0:.2f}%" title="{1}">{1}</span>').format(
            top, text
        )


def _grid(chart: Chart) -> Iterator[Markup]:
    for axis, upright in [(chart.x, True), (chart.y, False)]:
        if axis.ticks is None:
            yield from (_rule(chart, value, upright, "grid") for value, _ in axis.marks())


def _rule(chart: Chart, value: float, upright: bool, kind: str) -> Markup:
    left, top = _place(chart, value, value)
    return _LINE.format(kind, *((left, 0, left, 100) if upright else (0, top, 100, top)))


def _dots(chart: Chart, dots: Dots, rows: Sequence[str]) -> Markup:
    lefts, tops = (each.tolist() for each in _place(chart, dots.x, dots.y))
    titles = [Markup()] * len(lefts)
    if dots.rows is not None:
        # The name opens towards the middle, so that it stays on the screen.
        titles = [
            Markup(' title="{}" class="r"' if left > 50 else ' title="{}"').format(rows[row])
            for row, left in zip(dots.rows, lefts, strict=True)
        ]
    return Markup('<div class="dots {}" style="color:{}">{}</div>').format(
        dots.shape, dots.colour, Markup().join(map(_DOT.format, lefts, tops, titles))
    )


def _note(chart: Chart, note: Note) -> Markup:
    left, top = _place(chart, note.x, note.y)
    level = top - 100 * LINE_HEIGHT * note.lift
    tag = _TAG.format((" r", " c", "")[note.side + 1], left, level, note.text)
    if note.lift:
        tag += _IN_FRONT.format(_LINE.format("thread", left, top, left, level))
    return tag


def _bars(chart: Chart, bars: Bars) -> Iterator[Markup]:
    for position, length in zip(bars.positions, bars.lengths, strict=True):
        across, along = position + _BAR_WIDTH * np.array([-0.5, 0.5]), np.array([0, length])
        x, y = _place(chart, across, along) if bars.upright else _place(chart, along, across)
        yield Markup(
            '<rect x="{:.2f}%" y="{:.2f}%" width="{:.2f}%" height="{:.2f}%" fill="{}">'
            "<title>{:.3g}</title></rect>"
        ).format(x.min(), y.min(), np.ptp(x), np.ptp(y), bars.colour, length)


def _curve(chart: Chart, line: Curve, rows: Sequence[str]) -> Markup:
    kept = _outline(line.y)
    lefts, tops = (each * _CURVE_GRID / 100 for each in _place(chart, line.x[kept], line.y[kept]))
    steps, command = [], "M"
    for left, top in zip(lefts.tolist(), tops.tolist(), strict=True):
        if top != top:  # A gap lifts the pen.
            command = "M"
            continue
        steps.append(f"{command}{left:.0f} {top:.0f}")
        command = " "
    title = "" if line.row is None else Markup("<title>{}</title>").format(rows[line.row])
    return Markup(
        '<svg viewBox="0 0 {0} {0}" preserveAspectRatio="none">'
        '<path d="{1}" stroke="{2}" stroke-width="{3}">{4}</path></svg>'
    ).format(_CURVE_GRID, "".join(steps), line.colour, 1.3 * line.width, title)


def _outline(values: np.ndarray) -> np.ndarray:
    """Return the positions of a long curve's local extremes, so that thinning loses no spike."""
    if len(values) <= _MOST_CURVE_POINTS:
        return np.arange(len(values))
    width = -(-2 * len(values) // _MOST_CURVE_POINTS)
    bands = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    lowest, highest = np.fmin(bands, np.inf).argmin(axis=1), np.fmax(bands, -np.inf).argmax(axis=1)
    starts = width * np.arange(len(bands))
    return np.union1d(starts + lowest, starts + highest)
