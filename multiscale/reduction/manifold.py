"""The branch of the critical manifold on which the layer ends, in closed form if it has one."""

from collections.abc import Mapping

from multiscale.model.budget import attempt
from multiscale.model.scales import Field
from multiscale.model.sizes import tree_size
from multiscale.reduction.elimination import MAX_GROWTH
from multiscale.reduction.substitution import Substitution
from multiscale.reduction.workspace import Workspace

# Where a numerical solve is needed anyway, eliminating some states is worth this many nodes in all.
_SHORT_BESIDE_ROOTS = 300

# Formulas of this many nodes in all give a first correction of a size that sympy handles at once.
# Each further order multiplies the size, so it allows less.
_SHORT_TO_DIFFERENTIATE = 1200


def critical_manifold(
    space: Workspace, equations: Field, scales: Mapping[str, float], suffix: str
) -> tuple[Field, Field]:
    """Solve `equations`, one for each fast state.

    Returns the fast states in terms of the slow ones and of some roots, and the equation of each
    state that is such a root. A root is named after its state, with `suffix`.
    """
    finder = Substitution(space.value, scales, space.per_cell)
    zeros, remaining = finder.zeros(equations)
    solved, left, formulas = _closed_forms(space, finder, remaining)

    names = {z: z for z in left}
    if suffix:
        for z in left:
            names[z] = space.new(f"{z}{suffix}", z in space.per_cell, f"{z} at order 0")
    space.evaluate.known |= {name: space.evaluate(z) for z, name in names.items()}

    roots = {z: residual.xreplace(names) for z, residual in left.items()}
    if formulas:
        formulas = {names[z]: formula.xreplace(names) for z, formula in formulas.items()}
    space.implicit({names[z]: residual for z, residual in roots.items()}, formulas)

    manifold = {z: space.tidy(expr.xreplace(names)) for z, expr in solved.items()}
    manifold |= zeros | names
    return {z: manifold[z] for z in equations}, roots


def _closed_forms(
    space: Workspace, finder: Substitution, equations: Field
) -> tuple[Field, Field, Field | None]:
    """As much of a solution as repays its length.

    Returns the states that are eliminated, the equations of the others, and formulas for those
    others if they have any.
    """
    solved, left = attempt(lambda: finder.rational(equations)) or ({}, equations)
    formulas = attempt(lambda: finder.last_root(left)) if len(left) == 1 else None

    if left and not formulas:
        # Equations that were cleared of fractions for nothing are only worse scaled.
        in_vain = not solved and _size(left) > _size(equations)
        if in_vain or _swollen(solved | left, equations, _SHORT_BESIDE_ROOTS):
            return {}, equations, formulas
    elif space.order:
        short = _SHORT_TO_DIFFERENTIATE // space.order**2
        if _swollen(solved | left, equations, short):
            # The formulas become definitions, and their derivatives come from the equations.
            every = (formulas or {}) | solved
            return {}, equations, {z: space.tidy(formula) for z, formula in every.items()}
    return solved, left, formulas


def _swollen(solution: Field, equations: Field, short: int) -> bool:
    """Whether a solution has over `short` nodes, and far more than its equations."""
    return _size(solution) > max(short, MAX_GROWTH * _size(equations))


def _size(field: Field) -> int:
    return sum(map(tree_size, field.values()))
