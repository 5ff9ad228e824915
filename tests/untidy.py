"""The sweep of untidy models, and a judge that trusts neither us nor Clarabel.

    python tests/untidy.py squares 0 1000    # count the outcomes of these seeds
    python tests/untidy.py losses 17         # print one model, and solve it aloud

An answer is called false only on evidence that the user's own expressions confirm: the planted
point, or a point of Clarabel's, that is feasible and does better.
"""

import collections
import sys
import traceback
import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from larger_models import squares
from support import herm
from untidy_models import Case, real

from cvxpsdp import PSDPProblem
from cvxpsdp.expressions.internals import complex_dual_scale, with_safe_squares

#: The outcomes that must not occur. The others are "certified", "uncertified", "infeasible",
#: "unbounded", "to CVXPY", "unreduced" after a failed check, and "hard", where Clarabel fails too.
FAULTS = ("false", "exception", "duals", "worse", "inaccurate")
SETTINGS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
HANDED_OVER = SimpleNamespace(
    solver="CVXPY", iterations="ours", certified=False, lower_bound=-np.inf, gap=np.nan
)


def sweep(family, seeds, **options):
    """The seed, the outcome and the reason for it, of each solve."""
    for seed in seeds:
        case = Case(family, seed)
        judge = Judge(case)
        for step, expected in enumerate(case.expected):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                warnings.filterwarnings("error", category=RuntimeWarning, module="cvxpsdp")
                outcome, reason = judge.outcome(step, expected, options)
            if any("broke down" in str(each.message) for each in caught):
                outcome, reason = "exception", f"{reason}, after a breakdown"
            if any("failed its check" in str(each.message) for each in caught):
                outcome = "unreduced" if outcome not in FAULTS else outcome
                reason += ", after a failed check"
            yield seed, outcome, f"solve {step}: {reason}; {case}"


class Judge:
    def __init__(self, case):
        self.case = case
        self.ours = PSDPProblem(case.objective, case.constraints)
        self.plain = with_safe_squares(cp.Problem(case.objective, case.constraints))
        self.variables = self.ours.variables()

    def outcome(self, step, expected, options):
        case, ours = self.case, self.ours
        case.plant(step)
        self.planted, self.floor = self.value(), max(self.size(), case.unit / 30)
        assert expected == "infeasible" or self.violation() < 1e-12, "the planted point is wrong"
        for variable in self.variables:
            variable.save_value(1.5 * variable.value)
        self.far = self.size()
        for variable in self.variables:
            variable.value = None
        try:
            self.is_left = not ours.is_built_in()
            # What goes to CVXPY is not judged, and SCS can take long to get nowhere.
            ours.solve(**options, max_iters=50 if self.is_left else None)
        except Exception:
            lines = traceback.format_exc().splitlines()
            if self.solved(self.plain) is None and "SolverError" in lines[-1]:
                return "to CVXPY", "which fails"
            return "exception", " ".join(line.strip() for line in lines[-4:])
        if self.is_left:
            return "to CVXPY", ours.explain().splitlines()[0]
        result = ours.diagnostics or HANDED_OVER
        said = f"{ours.status} by {result.solver} after {result.iterations}"
        if ours.status == expected != "optimal":
            return expected, said
        if ours.status in ("infeasible", "unbounded") or expected != ours.status == "optimal":
            return "false", f"{said}, but it is {expected}"
        if expected != "optimal":
            if self.solved(self.plain) == expected:
                return "worse", f"{said}, but CVXPY finds it {expected}"
            is_needless = self.solved(self.plain, "CLARABEL") == expected
            return "inaccurate" if is_needless else "hard", f"{said}, but it is {expected}"
        outcome, reason = self.of_point(result)
        return outcome, f"{said}, {reason}"

    def of_point(self, result):
        value, violation, status = self.value(), self.violation(), self.ours.status
        # Where the optimum is 0, a gap can only be relative to what the terms are elsewhere.
        size = self.size() + 1e-4 * self.floor
        stated = self.case.sign * self.ours.value
        if not abs(stated - value) <= 1e-7 * size and (status == "optimal" or np.isfinite(value)):
            return "false", f"a value of {stated} at a point that has {value}"
        if status == "optimal" and violation > (1e-6 if result.certified else 1e-4):
            return "false", f"a violation of {violation:.1e}"
        if result.certified and result.attained is not True and result.infimum is not None:
            value = min(value, result.infimum)  # the result says how far above it the point is
        fault = status == "optimal" and self.case.has_interior and self.dual_fault(value, size)
        best, is_solved = self.best_known()
        if result.lower_bound > best + 1e-7 * size:
            return "false", f"a bound of {result.lower_bound} above {best}"
        if status == "optimal":
            # An exact fit under a norm is good to about the root of the rounding.
            if value > best + (3e-6 if result.certified else 1e-4) * size + 1e-7 * self.far:
                return "false", f"a value of {value} above {best}"
            if fault:
                return "duals", fault
            return "certified" if result.certified else "uncertified", f"at {value}"
        error = max(violation, (value - best) / size) if np.isfinite(value) else np.inf
        reason = f"gap {result.gap:.0e}, violation {violation:.0e}, {value} for {best}"
        if error > 1e-4 and self.solved(self.plain) == "optimal":
            theirs = max(self.violation(), (self.value() - best) / size)
            if theirs < error / 10:
                return "worse", reason
        return "inaccurate" if is_solved else "hard", reason

    def value(self):
        with np.errstate(all="ignore"):
            return self.case.sign * float(self.case.objective.value)

    def size(self):
        with np.errstate(all="ignore"):
            return sum(abs(float(cost.value)) for cost in self.case.costs)

    def violation(self):
        """The worst, with each entry in its own units, or those of the point if that is larger."""
        units, worst = self.case.units, [0.0]
        for variable in self.variables:
            if variable.attributes["PSD"]:
                worst.append(-np.linalg.eigvalsh(variable.value / units[variable.id])[0])
        for c in self.case.constraints:
            if isinstance(c, cp.constraints.PSD):
                worst.append(-np.linalg.eigvalsh(herm(c.expr.value / units[c.id]))[0])
            else:
                with np.errstate(all="ignore"):
                    worst.append(np.max(c.residual / units[c.id]))
        self.reach = max(1, *(np.abs(x.value / units[x.id]).max() for x in self.variables))
        return np.nan_to_num(np.max(worst), nan=np.inf) / self.reach

    def solved(self, problem, solver=None, **settings):
        settings = settings if solver else {"max_iters": 10_000}
        try:
            problem.solve(solver, ignore_dpp=True, **settings)
        except BaseException as error:  # Clarabel panics
            if isinstance(error, KeyboardInterrupt):
                raise
            return None
        return problem.status

    def best_known(self):
        """A value that the optimum cannot exceed, and whether Clarabel solves the model as written.

        A point that is slightly infeasible is charged for it: by the root, with no interior.
        """
        best, is_solved = self.planted, False
        for is_scaled in {False, self.case.is_mixed}:
            if is_scaled:
                status = self.in_own_units(sum(self.case.costs), self.case.constraints)
            else:
                status = self.solved(self.plain, "CLARABEL", **SETTINGS)
            if status in cp.settings.SOLUTION_PRESENT:
                violation = self.violation() * self.reach
                charge = 1000 * violation if self.case.has_interior else 30 * np.sqrt(violation)
                best = np.fmin(best, self.value() + charge * (self.size() + self.floor))
                is_solved |= not is_scaled and status == "optimal" and violation < 1e-7
        return best, is_solved

    def in_own_units(self, objective, constraints):
        """Minimise by Clarabel, with every variable and constraint divided by its unit."""
        if not self.case.is_mixed:
            problem = with_safe_squares(cp.Problem(cp.Minimize(objective), constraints))
            return self.solved(problem, "CLARABEL", **SETTINGS)
        units, new = self.case.units, {}
        for x in self.variables:
            kinds = {key: True for key, value in x.attributes.items() if value is True}
            new[id(x)] = cp.multiply(units[x.id], cp.Variable(x.shape, **kinds))
            new[id(x)] = (
                cp.hermitian_wrap(new[id(x)]) if x.is_hermitian() and x.ndim else new[id(x)]
            )
        scaled = [
            type(c)(*(cp.multiply(1 / units[c.id], arg.tree_copy(new)) for arg in c.args))
            for c in constraints
        ]
        problem = cp.Problem(cp.Minimize(objective.tree_copy(new) / self.floor), scaled)
        status = self.solved(problem, "CLARABEL", **SETTINGS)
        for x in self.variables:
            x.save_value(new[id(x)].value)
        return status

    def dual_fault(self, value, size):
        """What is wrong, unless the duals have their signs and the point minimises the Lagrangian.

        That is stationarity and complementarity, in a form that suits terms with kinks too.
        """
        lagrangian, units = sum(self.case.costs), self.case.units
        for c in self.case.constraints:
            if any(each.value is None for each in c.dual_variables):
                return f"{c} has no dual"
            if isinstance(c, cp.SOC):
                top, y = (np.ravel(each) for each in c.dual_value)
                wrong = (np.linalg.norm(y) - top[0]) * units[c.id]
                lagrangian -= top[0] * cp.sum(c.args[0]) + y @ c.args[1]
            else:
                y, wrong = np.reshape(c.dual_value, c.shape), 0.0
                if isinstance(c, cp.constraints.PSD):
                    y = -y / (complex_dual_scale() if c.expr.is_complex() else 1)
                    wrong = np.linalg.eigvalsh(y * units[c.id])[-1]
                elif isinstance(c, cp.constraints.Inequality):
                    wrong, y = np.max(-y * units[c.id]), np.maximum(y, 0)
                lagrangian += cp.sum(real(cp.multiply(y.conj(), c.expr)))
            if not wrong <= 1e-6 * (size + self.floor):
                return f"the dual of {c} has the wrong sign"
        if not self.case.constraints:
            return None
        nearness = sum(squares(cp.multiply(1 / units[x.id], x - x.value)) for x in self.variables)
        near = lagrangian + self.floor * nearness
        if self.in_own_units(near, []) not in cp.settings.SOLUTION_PRESENT:
            return None
        for x in self.variables:
            x.save_value(units[x.id] * x.project(x.value / units[x.id]))
        with np.errstate(all="ignore"):
            least = float(near.value)
        room = 1e-5 * size + 1e-7 * self.far
        return least < value - room and f"the Lagrangian falls from {value} to {least}"


def main(family, first, stop=None):
    if stop is None:
        case = Case(family, int(first))
        print(cp.Problem(case.objective, case.constraints))
        for _, outcome, reason in sweep(family, [int(first)], verbose=True):
            print(f"{outcome}: {reason}")
        return
    counts = collections.Counter()
    for seed, outcome, reason in sweep(family, range(int(first), int(stop))):
        counts[outcome] += 1
        if outcome not in ("certified", "infeasible", "unbounded"):
            print(f"{family} {seed} {outcome}: {reason}", flush=True)
    print(f"{counts.total()} solves: {dict(counts)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
