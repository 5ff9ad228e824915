"""Seven small models: one at a time, and thousands at once, beside CVXPY's own loops."""

import time
from functools import partial

import cvxpy as cp
import numpy as np

import cvxpsdp
from benchmarks.common import peak_memory, seconds, table
from benchmarks.models.small import MODELS, diffusion_tensor, real_voxels

COUNT, LOOPED, ROUNDS = 2000, 50, 5


def built(cls, model, count):
    objective, constraints, values = model(np.random.default_rng(0), count)
    return cls(cp.Minimize(objective), constraints), values


def loop(cls, model, solver=None):
    """The time of each solve, which includes setting the values."""
    (problem, values), times = built(cls, model, COUNT), []
    for k in range(LOOPED + 1):
        start = time.process_time()
        for parameter, stack in values.items():
            parameter.value = stack[k]
        problem.solve(solver=solver)
        times.append(time.process_time() - start)
        assert cls is cp.Problem or problem.diagnostics.certified
    return times


def batch(model, count):
    """The time for each member, which includes compiling."""
    (problem, values), start = built(cvxpsdp.PSDPProblem, model, count), time.process_time()
    assert problem.solve_batch(values).certified.all()
    return (time.process_time() - start) / count


def compared(model, count):
    """CVXPY's first and mean later solve, ours, and a member of a batch.

    They run by turns, and each solve counts at its fastest, so that other load matters little.
    """
    ways = ((cp.Problem, "CLARABEL"), (cp.Problem, "SCS"), (cvxpsdp.PSDPProblem, None))
    rounds = [
        ([loop(cls, model, solver) for cls, solver in ways], batch(model, count))
        for _ in range(ROUNDS)
    ]
    loops = np.min([own for own, _ in rounds], axis=0)
    first, later = loops[:, 0], loops[:, 1:].mean(axis=1)
    return first[:2].min(), later[:2].min(), first[2], later[2], min(each for _, each in rounds)


def scaling(count):
    """The same 1,000 voxels again and again, as a view that takes no memory."""
    problem, values = built(cvxpsdp.PSDPProblem, diffusion_tensor, 1000)
    many = {p: np.broadcast_to(stack, (count // 1000, *stack.shape)) for p, stack in values.items()}
    start = time.process_time()
    result = problem.solve_batch(many)
    spent = time.process_time() - start
    extra = peak_memory(partial(problem.solve_batch, many)) - count * result.gap.strides[-1]
    return [
        f"{count:,}",
        seconds(spent),
        f"{1e6 * spent / count:.1f} µs",
        f"{extra / 2**20:.0f} MiB",
    ]


def speeds(models, count):
    rows, ratios = [], []
    for name, model in models.items():
        plain_first, plain, first, repeat, each = compared(model, count)
        ratios.append([plain_first / first, plain / repeat, plain / each])
        a, b, c = (f"{ratio:.{ratio < 10:d}f}" for ratio in ratios[-1])
        rows.append([name, seconds(plain), a, seconds(repeat), b, f"{1e6 * each:,.0f} µs", c])
    a, b, c = (f"{mean:.{mean < 10:d}f}" for mean in np.exp(np.log(ratios).mean(axis=0)))
    header = ["model", "CVXPY, repeat", "first: times faster", "repeat", "times faster"]
    rows.append(["geometric mean", "", a, "", b, "", c])
    return table([*header, "`solve_batch`, each", "times faster"], rows)


def run():
    growth = ["voxels", "time", "for each", "memory beyond input and result"]
    source = "synthetic" if real_voxels() is None else "those of DIPY's small brain"
    counts = (10_000, 100_000, 1_000_000)
    voxels = f"The voxels are {source}.\n\n{table(growth, map(scaling, counts))}"
    return f"{speeds(MODELS, COUNT)}\n\n{voxels}"
