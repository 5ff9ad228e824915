"""Run the benchmarks: python -m benchmarks [--write] [name ...]."""

import argparse
import importlib
import re
import warnings

from benchmarks.common import DOCS, machine

NAMES = (
    "scenarios",
    "size",
    "spectra",
    "warm",
    "shapes",
    "batch",
    "loops",
    "loss_loops",
    "terms",
    "conditioning",
    "correlation",
    "measurements",
    "sparse",
    "losses",
    "small",
    "larger",
    "repeats",
    "constraints",
    "attainment",
    "untidy",
    "crowded",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"unknown benchmark: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")

    def publish(name, text):
        print(f"\n## {name}\n\n{text}", flush=True)
        if args.write:
            page = DOCS / "benchmarks.md"
            block = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
            updated = block.sub(
                lambda match: f"{match[1]}{text}\n{match[2]}", page.read_text("utf8")
            )
            page.write_text(updated, "utf8")

    publish("machine", machine())
    for name in args.names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        publish(name, module.run(args.write) if name == "size" else module.run())


if __name__ == "__main__":
    main()
