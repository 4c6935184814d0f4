"""Which part of an expression has no finite value, and why."""

import numpy as np
import sympy as sp

from multiscale.model import nodes, traits
from multiscale.model.evaluate import Evaluator
from multiscale.model.printer import to_text

# A message shows this many characters of an expression, and the values of this many names.
_SHOWN_LENGTH = 200
_SHOWN_NAMES = 6


def why_undefined(evaluate: Evaluator, expr: sp.Expr) -> str:
    """A clause that names the innermost part of `expr` which is not finite at one point.

    It reads like "sqrt(x - 1) takes a root of a negative number, with x = 0.5".
    """
    search = _Search(evaluate, expr)
    while (part := search.faulty_part(expr)) is not None:
        expr = part
    place = f", in the definition of {search.definition}," if search.definition else ""
    text = to_text(expr)
    shown = text if len(text) <= _SHOWN_LENGTH else f"{text[:_SHOWN_LENGTH]}..."

    names = sorted(expr.free_symbols - {nodes.TIME}, key=str)[:_SHOWN_NAMES]
    values = ", ".join(f"{name} = {search.value(name):.7g}" for name in names)
    return f"{shown}{place} {search.fault(expr)}" + (f", with {values}" if values else "")


class _Search:
    """Follows a value that is not finite to its source, in one cell at a time.

    Attributes
    ----------
    definition : str or None
        The last one that was entered.
    """

    def __init__(self, evaluate: Evaluator, expr: sp.Expr) -> None:
        self._evaluate = evaluate
        self._cell = self._first_faulty_cell(expr)
        self.definition: str | None = None

    def _first_faulty_cell(self, expr: sp.Expr) -> int:
        return int(np.argmin(np.isfinite(self._evaluate(expr))))

    def value(self, expr: sp.Expr) -> float:
        values = np.ravel(self._evaluate(expr))
        return float(values[self._cell if len(values) > 1 else 0])

    def faulty_part(self, expr: sp.Expr) -> sp.Expr | None:
        """The part that makes an expression not finite. None if it is the operation itself."""
        definitions = self._evaluate.model.definitions
        if expr.is_Symbol and expr.name in definitions:
            self.definition = expr.name
            return definitions[expr.name]
        if isinstance(expr, nodes.Coupling):
            self._cell = self._first_faulty_cell(expr.operand)
            parts = [expr.operand]
        elif isinstance(expr, nodes.Where):
            test, then, otherwise = expr.args
            parts = [test, then if self.value(test) else otherwise]
        elif expr.is_Mul and not self._has_root_of_negative(expr):
            # A division by zero is told of the whole quotient.
            parts = [factor.base if traits.divides(factor) else factor for factor in expr.args]
        else:
            parts = list(expr.args)

        # An infinite part may be harmless, as in exp(-1/x), so one that is NaN comes first.
        faulty = [part for part in parts if not np.isfinite(self.value(part))]
        return min(faulty, key=lambda part: not np.isnan(self.value(part)), default=None)

    def _has_root_of_negative(self, expr: sp.Expr) -> bool:
        roots = filter(traits.is_root, sp.Mul.make_args(expr))
        return any(self.value(root.base) < 0 and self.value(root.exp) % 1 for root in roots)

    def fault(self, expr: sp.Expr) -> str:
        """What is wrong with an operation whose arguments are finite."""
        if self._has_root_of_negative(expr):
            return "takes a root of a negative number"
        powers = (factor for factor in sp.Mul.make_args(expr) if factor.is_Pow)
        if any(self.value(power.base) == 0 > self.value(power.exp) for power in powers):
            return "is 0/0" if np.isnan(self.value(expr)) else "divides by zero"
        if isinstance(expr, sp.log):
            return f"takes the logarithm of {self.value(expr.args[0]):.7g}"
        if isinstance(expr, (*traits.PARTIAL, sp.cot)):
            return f"is not defined for the argument {self.value(expr.args[0]):.7g}"
        return "overflows" if expr.args else "is not finite"
