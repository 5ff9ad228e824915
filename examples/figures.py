"""What the examples that draw have in common: their options, and where their pictures go."""

import argparse
from pathlib import Path

try:
    import matplotlib.pyplot as plt
except ImportError:
    raise SystemExit('This example draws, and needs matplotlib: pip install ".[plot]"') from None


def options(doc, **flags):
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("--output", type=Path, default="figures", help="folder for the pictures")
    for name, text in flags.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    return parser.parse_args()


def panels(rows, columns, **shared):
    size = (5 * columns, 4) if rows == 1 else (4 * columns, 3 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **shared)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"wrote {folder / name}.png", flush=True)
