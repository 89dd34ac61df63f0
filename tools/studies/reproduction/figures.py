"""The figures of the reproduction."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from flowgc_mpi.planning.forecast import PAPER_A, PAPER_B
from flowgc_mpi.views.plots import plot_overview, save_figure
from studies.reproduction.results import Results, fit
from studies.reproduction.runs import MASSES


def charge_history(results: Results, figure: Figure) -> None:
    figure.set_size_inches(8.5, 4.8)
    for axes, beta in zip(figure.subplots(2, sharex=True), (3.0, 8.45), strict=True):
        length = len(results.charges(f"hmc_{beta:g}"))
        for name, label, colour in (("flowgc", "flowGC", "C0"), ("hmc", "HMC", "C3")):
            axes.step(np.arange(length) + 1, results.charges(f"{name}_{beta:g}")[:length], colour, lw=1.4, label=label)
        axes.set(title=f"β = {beta:g} on {results.campaign.size}²", ylabel="charge $Q$", xlim=(0, length))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_xlabel("step, or trajectory")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")


def tunnelling(results: Results, figure: Figure) -> None:
    axes = figure.subplots()
    for name, label, style in (("flowgc", "flowGC", "oC0"), ("hmc", "HMC", "sC3")):
        runs = {beta: results[f"scan_{name}_{beta:g}"] for beta in results.campaign.scan_betas}
        moving = [
            (beta, *map(r["tunneling_rate"].get, ("value", "error")))
            for beta, r in runs.items()
            if r["tunneling_rate"]["error"]
        ]
        if moving:
            axes.errorbar(*np.array(moving).T, fmt=style, label=label)
        if limits := [(beta, 3 / (r["steps"] - 1)) for beta, r in runs.items() if r["tunneling_rate"]["value"] == 0]:
            axes.plot(
                *np.array(limits).T, "v", color=style[1:], mfc="none", label=f"{label}: no change seen, 95 % limit"
            )
    axes.set(
        yscale="log", xlabel="β", ylabel=rf"$T(Q) = \langle|Q_{{i+1}} - Q_i|\rangle$ on {results.campaign.scan_size}²"
    )
    axes.legend()


def variance_volume(results: Results, figure: Figure) -> None:
    figure.set_size_inches(9, 4)
    for axes, beta in zip(figure.subplots(1, 2, sharey=True), (3.0, 8.45), strict=True):
        for number, kind in enumerate(("gc2", 8, 16, 32)):
            variances = [
                (size**2, results.variance(name)) for size, name in sorted(results.volume_scan(kind, beta).items())
            ]
            if points := [(volume, v["value"], v["error"]) for volume, v in variances if v["error"]]:
                label = "gc2" if kind == "gc2" else f"flowGC, $L_b$ = {kind}"
                axes.errorbar(*np.array(points).T, fmt="Do^s"[number] + "-", lw=0.8, color=f"C{number}", label=label)
        axes.set(xscale="log", yscale="log", title=f"β = {beta:g}", xlabel="volume")
        axes.set_xticks([size**2 for size in results.campaign.sizes], [f"{size}²" for size in results.campaign.sizes])
        axes.tick_params("x", which="minor", bottom=False, labelbottom=False)
    figure.axes[0].set_ylabel("σ² of the global test")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")


def variance_model(results: Results, figure: Figure) -> None:
    axes = figure.subplots()
    model = fit([p for p in results.points if p.separate])
    groups = {f"β = {beta:g}": [p for p in model.points if p.beta == beta] for beta in MASSES}
    groups["one active block, not fitted"] = [p for p in results.points if not p.separate]
    for (label, group), marker in zip(groups.items(), "os^x", strict=True):
        if points := [(p.distance, np.exp(p.log_scaled), np.exp(p.log_scaled) * p.error) for p in group]:
            axes.errorbar(*np.array(points).T, fmt=marker, ms=5, mfc="none", label=label)
    x = np.array([min(p.distance for p in model.points), max(p.distance for p in model.points)])
    axes.plot(x, model.a["value"] * np.exp(-model.b["value"] * x), "k", lw=1, label="our fit")
    axes.plot(x, PAPER_A * np.exp(-PAPER_B * x), "k--", lw=1, label="the paper's fit")
    axes.set(yscale="log", xlabel=r"$d\,m_\mathrm{PS}$", ylabel=r"$\sigma^2\,m_\mathrm{PS}\,\beta^{3/2} / V$")
    axes.legend()


def draw_all(results: Results) -> None:
    for draw in (charge_history, tunnelling, variance_volume, variance_model):
        figure = Figure(figsize=(6, 4), layout="constrained")
        draw(results, figure)
        save_figure(figure, results.out / f"{draw.__name__}.png")
    plot_overview([results.analyses[f"flowgc_{beta:g}"] for beta in MASSES], results.out / "overview.png")
