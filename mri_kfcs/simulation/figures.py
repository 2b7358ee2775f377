"""The paper's two figures, from the experiments' results."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure

_LABELS = {
    "kfcs": "KF-CS",
    "genie": "Genie-aided KF",
    "lscs": "LS-CS",
    "cs": "CS",
    "gauss_dantzig": "Gauss-Dantzig",
}
_COLOURS = {"kfcs": "C0", "genie": "0.3", "lscs": "C1", "cs": "C2", "gauss_dantzig": "C3"}


def stability_figure(results: dict[str, Any]) -> Figure:
    """Draw Figure 1: the NMSE of KF-CS and of the genie-aided filter on two random walks."""
    figure = Figure((9, 3.4), layout="constrained")
    titles = {
        "random_walk_a": "(a) $S_a$ = 2, $d$ = 5, $S_{max}$ = 26",
        "random_walk_b": "(b) $S_a$ = 4, $d$ = 10, $S_{max}$ = 20",
    }
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        _errors(axes, results[name], title)
    return figure


def comparison_figure(results: dict[str, Any]) -> Figure:
    """Draw Figure 2: the methods' NMSE and support errors on the bounded-power signals."""
    figure = Figure((15, 3.6), layout="constrained")
    grid = figure.subplots(1, 4).reshape(2, 2)
    for rows, letters, (errors, counts) in zip((59, 45), ("ab", "cd"), grid, strict=True):
        name = f"bounded_n{rows}"
        _errors(errors, results[name], f"({letters[0]}) $n$ = {rows}, NMSE")
        for method in ("kfcs", "lscs"):
            for kind, style in (("misses", "-"), ("extras", "--")):
                label = f"{_LABELS[method]} {kind}"
                counts.plot(results[kind][name][method], style, color=_COLOURS[method], label=label)
        _label(counts, f"({letters[1]}) $n$ = {rows}, misses and extras", "coefficients")
    return figure


def _errors(axes: Any, methods: dict[str, list[float]], title: str) -> None:
    for method, values in methods.items():
        axes.semilogy(values, ".-", color=_COLOURS[method], label=_LABELS[method])
    _label(axes, title, "NMSE")


def _label(axes: Any, title: str, quantity: str) -> None:
    axes.set(title=title, xlabel="time $t$", ylabel=quantity)
    axes.legend(fontsize="small")
