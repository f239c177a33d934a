"""What the study commands share: options, Markdown tables and figure files."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.peers import r_package_version
from benchmarks.studies.methods import PEERS, VARIANTS, Contest

_ROOT = Path(__file__).parents[2]
# The competitors have the paper's colours.
_COLORS = {
    "PCA": "red",
    "SharpEl": "black",
    "SharpEl + l1": "dimgray",
    "SharpEl + trim": "darkgoldenrod",
    "L1-PCA": "darkturquoise",
    "L1-PCAhp": "orange",
    "PCA-L1": "blue",
    "wPCA": "hotpink",
    "awPCA": "saddlebrown",
    "L1-PCA*": "magenta",
    "pcaPP": "green",
    "ROBPCA": "mediumpurple",
}
_MARKERS = dict(zip(_COLORS, "soD^v<>+x*pP", strict=True))


class Study(NamedTuple):
    """The settings of one run."""

    contest: Contest
    seed: int
    replications: int
    figures: Path

    def rng(self, *stream: int) -> np.random.Generator:
        """Return a generator that depends on the seed and on `stream` alone."""
        return np.random.default_rng([self.seed, *stream])

    def save(self, figure: Figure, name: str) -> None:
        """Write a figure, with one legend of the methods in all its panels."""
        handles = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(handles.values(), handles, loc="outside right center", frameon=False)
        self.figures.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.figures / f"study-{name}.png", dpi=80)


def start(description: str | None, argv: Sequence[str] | None, **defaults: object) -> Study:
    """Read the command line, and print which R packages take part."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--seed", type=int, default=0, help="of all random data")
    add("--replications", type=int, default=10, help="draws of each synthetic table")
    add("--time-limit", type=float, default=6.0, help="seconds that a competitor has for a fit")
    add(
        "--peers",
        choices=["none", "usual", "all"],
        default="usual",
        help="R competitors; 'usual' leaves the slow ones out of the long series",
    )
    add("--store", type=Path, default=_ROOT / "benchmarks/results/studies", help="R's answers")
    add("--figures", type=Path, default=_ROOT / "docs/images", help="folder for the figures")
    parser.set_defaults(**defaults)
    options = parser.parse_args(argv)
    if options.replications < 2 or options.time_limit <= 0 or options.seed < 0:
        parser.error("give at least 2 replications, a positive time limit and a seed of 0 or more")
    if options.peers != "none":
        packages = sorted({peer.package for peer in PEERS.values()})
        versions = (f"{name} {r_package_version(name) or 'not installed'}" for name in packages)
        print(f"R packages: {', '.join(versions)}. Limit for a fit: {options.time_limit:g} s.")
    warnings.simplefilter("ignore", UserWarning)  # These tables are spoiled on purpose.
    contest = Contest(options.store, options.time_limit, options.peers)
    return Study(contest, options.seed, options.replications, options.figures)


def style(method: str) -> dict[str, Any]:
    """Return the plotting keywords that mark a method alike in every figure."""
    ours = method in VARIANTS
    return {
        "label": method,
        "color": _COLORS[method],
        "marker": _MARKERS[method],
        "markersize": 5,
        "linewidth": 2 if ours else 1,
        "zorder": 4 if ours else 3,
    }
