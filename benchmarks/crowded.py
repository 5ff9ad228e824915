"""Solves in one more process than there are cores, with default BLAS threads and with one."""

import os
import subprocess
import sys
import time
from functools import partial

import cvxpsdp
from benchmarks.common import DOCS, seconds, solved, table
from benchmarks.models.stiffness import KINDS, measured, model
from cvxpsdp.numerics import threads

_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def pure(n):
    data = measured(n, 2 * n, 30)
    return partial(cvxpsdp.solve, data.X, data.B)


def larger(kind, n):
    return partial(solved, cvxpsdp.PSDPProblem, model(KINDS[kind], measured(n, 2 * n, 30)))


CROWDED = {
    "pure, n = 150": partial(pure, 150),
    "entry bounds, n = 100": partial(larger, "entry bounds", 100),
    "l1, n = 150": partial(larger, "l1", 150),
}
ALONE = {"pure, n = 1000": partial(pure, 1000)}


def work(name, setting):
    """In a worker: print the mean time of the solves in the two seconds after it is told to go."""
    if setting == "unlimited":
        threads.LARGE_ORDER = 0
    solve = (CROWDED | ALONE)[name]()
    print(flush=True)
    input()
    start, count = time.perf_counter(), 0
    while time.perf_counter() < start + 2:
        solve()
        count += 1
    print((time.perf_counter() - start) / count)


def mean_time(name, setting, processes):
    env = {key: value for key, value in os.environ.items() if key not in _VARIABLES}
    env |= dict.fromkeys(_VARIABLES, "1") if setting == "one" else {}
    command = [sys.executable, "-m", "benchmarks.crowded", name, setting]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(command, env=env, cwd=DOCS.parent, **pipes) for _ in range(processes)
    ]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        print(file=worker.stdin, flush=True)
    return sum(float(worker.communicate()[0]) for worker in workers) / processes


def run():
    rows = []
    for name in CROWDED | ALONE:
        processes = os.cpu_count() + 1 if name in CROWDED else 1
        rounds = [[mean_time(name, each, processes) for each in ("one", "ours")] for _ in range(2)]
        one, ours = map(min, zip(*rounds, strict=True))
        # Without the limit, the later rows can take minutes.
        unlimited = "" if rows else f"{mean_time(name, 'unlimited', processes) / one:.0f}"
        rows.append([name, processes, seconds(one), f"{ours / one:.2f}", unlimited])
    header = ["model", "processes", "one thread", "default, over that", "without the limit"]
    return table(header, rows)


if __name__ == "__main__":
    work(*sys.argv[1:])
