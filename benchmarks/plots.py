"""Pictures of the results."""

import math
from typing import Any

from matplotlib.figure import Figure

_BOLD = dict.fromkeys(["solve", "AdaptiveTaylor()", "adaptive 6–12"], "#d62728") | {
    "heyoka": "black"
}
_COLOURS = [f"tab:{name}" for name in "blue orange green purple brown pink gray olive cyan".split()]


def _panels(count: int, columns: int, **options: Any) -> tuple[Figure, list[Any]]:
    rows = math.ceil(count / columns)
    figure = Figure((4 * columns + 1.6, 3.2 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.set_prop_cycle(color=_COLOURS)
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def _curve(axes: Any, name: str, rows: list[dict[str, Any]], x: str, y: str) -> None:
    style = (
        {"color": _BOLD[name], "linewidth": 2, "zorder": 3} if name in _BOLD else {"linewidth": 1}
    )
    line = "--" if name.startswith("Taylor") else "-"
    axes.plot([r[x] for r in rows], [r[y] for r in rows], line, marker=".", label=name, **style)


def _groups(rows: list[dict[str, Any]], key: str) -> dict[Any, list[dict[str, Any]]]:
    return {row[key]: [r for r in rows if r[key] == row[key]] for row in rows}


def _finish(figure: Figure) -> Figure:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def races(results: list[dict[str, Any]]) -> Figure:
    figure, panels = _panels(len(results), {1: 1, 2: 2, 4: 2, 7: 4}.get(len(results), 3))
    for axes, race in zip(panels, results, strict=True):
        for name, result in race["solvers"].items():
            _curve(axes, name, result["points"], "error", "seconds")
        axes.set(title=race["name"], xscale="log", yscale="log", xlabel="error", ylabel="seconds")
    return _finish(figure)


def coefficients(rows: list[dict[str, Any]]) -> Figure:
    figure, panels = _panels(2, 2)
    for axes, key, label in zip(
        panels, ("seconds", "first call"), ("one expansion", "first call"), strict=True
    ):
        for name, group in _groups(rows, "method").items():
            _curve(axes, name, group, "degree", key)
        axes.set(title=f"PCR3BP, {label}", yscale="log", xlabel="order", ylabel="seconds")
    return _finish(figure)


def tanh(rows: list[dict[str, Any]]) -> Figure:
    figure, panels = _panels(2, 2)
    for axes, key, label in zip(panels, ("work", "seconds"), ("Σp²", "seconds"), strict=True):
        for name, group in _groups(rows, "solver").items():
            _curve(axes, name, group, "error", key)
        axes.set(xscale="log", yscale="log", xlabel="largest relative error", ylabel=label)
    return _finish(figure)


def history(rows: list[dict[str, Any]]) -> Figure:
    figure, (degrees, steps) = _panels(2, 2)
    for tol, group in _groups(rows, "tolerance").items():
        _curve(degrees, f"rtol {tol:g}", group, "t", "degree")
        _curve(steps, "", group[:-1], "t", "step")
    degrees.set(xlabel="t", ylabel="order")
    steps.set(xlabel="t", ylabel="step", yscale="log")
    return _finish(figure)
