"""Keep the peers' answers between runs, since they are slow and do not change with our code."""

import argparse
from pathlib import Path

from joblib import Memory

DEFAULT_STORE = Path(__file__).parents[1] / "results/studies"


def add_store_option(parser: argparse.ArgumentParser) -> None:
    """Add `--store`, whose value caches a function's answers by its code and arguments."""
    parser.add_argument(
        "--store",
        type=lambda folder: Memory(folder, verbose=0),
        default=str(DEFAULT_STORE),
        help="folder for the peers' answers",
    )
