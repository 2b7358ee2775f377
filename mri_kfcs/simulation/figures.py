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
    figure = Figure((9, 3.4), layout="constrained")
    titles = {
        "random_walk_a": "(a) $S_a$ = 2, $d$ = 5, $S_{max}$ = 26",
        "random_walk_b": "(b) $S_a$ = 4, $d$ = 10, $S_{max}$ = 20",
    }
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        _errors(axes, results[name], title)
    return figure


def comparison_figure(results: dict[str, Any]) -> Figure:
    figure = Figure((15, 3.6), layout="constrained")
    panels = iter(zip("abcd", figure.subplots(1, 4), strict=True))
    for rows in (59, 45):
        name, (letter, axes) = f"bounded_n{rows}", next(panels)
        _errors(axes, results[name], f"({letter}) $n$ = {rows}, NMSE")
        letter, axes = next(panels)
        for method in ("kfcs", "lscs"):
            for kind, style in (("misses", "-"), ("extras", "--")):
                axes.plot(
                    results[kind][name][method],
                    style,
                    color=_COLOURS[method],
                    label=f"{_LABELS[method]} {kind}",
                )
        axes.set(
            title=f"({letter}) $n$ = {rows}, misses and extras",
            xlabel="time $t$",
            ylabel="coefficients",
        )
        axes.legend(fontsize="small")
    return figure


def _errors(axes: Any, methods: dict[str, list[float]], title: str) -> None:
    for method, values in methods.items():
        axes.semilogy(values, ".-", color=_COLOURS[method], label=_LABELS[method])
    axes.set(title=title, xlabel="time $t$", ylabel="NMSE")
    axes.legend(fontsize="small")
