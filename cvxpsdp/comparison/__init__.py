"""One problem, every solver, and a verdict on their answers."""

from cvxpsdp.comparison.report import Report, Row
from cvxpsdp.comparison.runs import cross_validate

__all__ = ["Report", "Row", "cross_validate"]
