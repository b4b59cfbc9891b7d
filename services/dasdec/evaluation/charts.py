"""Draws the report's figures as SVG, the same bytes each time."""

import io
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dasdec.evaluation.summary import OPTIMUM, Series, share_label
from dasdec.model.topology import Topology

# Okabe and Ito's colours, and a marker each, so that no line is told by colour alone.
_STYLES = {
    "dasdec": ("#d55e00", "o"),
    "dasdec-paper": ("#e69f00", "s"),
    "bupu": ("#0072b2", "^"),
    "first-fit": ("#009e73", "v"),
    "cpvnf": ("#56b4e9", "D"),
    "multiscaler": ("#cc79a7", "P"),
    "lbound": ("#000000", "."),
    OPTIMUM: ("#888888", "x"),
}
_OTHER_STYLE = ("#f0e442", "*")
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 4)))
_WIDTH_INCHES = 9.5
_PANELS_IN_A_ROW = 4


def by_share(shares: Sequence[float | None], panels: Mapping[str, Sequence[Series]]) -> str:
    """A panel for each measure, keyed by its label. One mix of classes makes no line, so it gets bars."""
    figure = Figure(figsize=(_WIDTH_INCHES, 3.9), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (label, series) in zip(row, panels.items(), strict=True):
        _tidy(axes)
        if len(shares) == 1:
            _bars(axes, series)
            axes.set_xlabel(label)
        else:
            _lines(axes, [share or 0 for share in shares], series)
            axes.set_xticks([share or 0 for share in shares], map(share_label, shares))
            axes.set(xlabel="share of real-time users", ylabel=label, ylim=(0, None))
    if len(shares) > 1:
        handles, labels = row[0].get_legend_handles_labels()
        if any(any(line.published) for series in panels.values() for line in series):
            handles.append(Line2D([], [], color="#555555", marker="o", markersize=9, fillstyle="none", linestyle=""))
            labels.append("hollow: published")
        figure.legend(handles, labels, loc="outside right upper", frameon=False)
    return _svg(figure)


def load_over_time(topology: Topology, loads: Mapping[str, Sequence[Sequence[int]]]) -> str:
    """A panel for each algorithm, with a line for each level."""
    capacity: Counter[int] = Counter()
    for name, level in topology.level.items():
        capacity[level] += topology.capacity[name]
    rows, columns = math.ceil(len(loads) / _PANELS_IN_A_ROW), min(len(loads), _PANELS_IN_A_ROW)
    figure = Figure(figsize=(_WIDTH_INCHES, 0.5 + 2.1 * rows), layout="constrained")
    colours = matplotlib.colormaps["viridis"]
    for index, (algorithm, load) in enumerate(loads.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        _tidy(axes)
        for level in sorted(+capacity):
            used = [100 * sample[1 + level] / capacity[level] for sample in load]
            colour = colours(0.9 * level / max(1, *capacity))
            label = f"level {level}" + ("" if level else " (PoAs)")
            axes.plot([sample[0] for sample in load], used, color=colour, linewidth=1.2, label=label)
        axes.set(title=algorithm, ylim=(-3, 103), xlabel="seconds")
        if index % columns == 0:
            axes.set_ylabel("% of the level's CPU")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles[::-1], labels[::-1], loc="outside right upper", frameon=False)
    return _svg(figure)


def _lines(axes: Axes, shares: Sequence[float], series: Sequence[Series]) -> None:
    delays = list(dict.fromkeys(line.delay for line in series))
    for index, line in enumerate(series):
        colour, marker = _STYLES.get(line.algorithm, _OTHER_STYLE)
        dashes = _DASHES[delays.index(line.delay) % len(_DASHES)]
        axes.plot(
            shares, _gaps(line.ours), color=colour, marker=marker, linestyle=dashes, label=line.label, zorder=50 - index
        )
        axes.plot(shares, _gaps(line.published), marker, color=colour, markersize=10, fillstyle="none")


def _bars(axes: Axes, series: Sequence[Series]) -> None:
    colours = [_STYLES.get(line.algorithm, _OTHER_STYLE)[0] for line in series]
    bars = axes.barh([line.label for line in series], [line.ours[0] or 0 for line in series], color=colours)
    axes.bar_label(bars, ["rejects" if line.ours[0] is None else f"{line.ours[0]:,.0f}" for line in series], padding=3)
    axes.margins(x=0.12)
    axes.invert_yaxis()


def _gaps(values: Sequence[float | None]) -> list[float]:
    return [math.nan if value is None else value for value in values]


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    axes.set_axisbelow(True)


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": "dasdec"}):
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()
