"""Section 6.1 and Figure 3: recover a planted line from 100 rows, with and without outliers."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from benchmarks.datasets import planted_line
from benchmarks.studies.command import start
from benchmarks.studies.trials import plot_means, print_means, trials

_WIDTHS = (3, 10, 100, 500)
_OUTLIER_SHARES = {"without outliers": 0.0, "with 10% outliers": 0.1}


def main(argv: Sequence[str] | None = None) -> None:
    """Print and plot the mean discordance at each number of columns."""
    study = start(__doc__, argv)
    shares = list(_OUTLIER_SHARES.values())
    by_width = [
        trials(study, lambda rng, share, m=m: planted_line(rng, 100, m, share), shares)
        for m in _WIDTHS
    ]
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    panels = figure.subplots(1, len(shares), sharey=True)
    for axes, name, *outcomes in zip(panels, _OUTLIER_SHARES, *by_width, strict=True):
        print_means(f"Mean discordance {name}", [f"m = {m}" for m in _WIDTHS], outcomes)
        plot_means(axes, _WIDTHS, outcomes)
        axes.set(title=name, xlabel="columns m", xscale="log")
        axes.set_xticks(_WIDTHS, map(str, _WIDTHS))
    study.save(figure, "lines")


if __name__ == "__main__":
    main()
