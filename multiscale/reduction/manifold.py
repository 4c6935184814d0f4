"""The branch of the critical manifold on which the layer ends, in closed form if it has one."""

from collections.abc import Mapping

from multiscale.model.budget import attempt
from multiscale.model.scales import Field
from multiscale.reduction.substitution import Substitution
from multiscale.reduction.workspace import Workspace


def critical_manifold(
    space: Workspace, equations: Field, scales: Mapping[str, float], suffix: str
) -> tuple[Field, Field]:
    """Solve `equations`, one for each fast state.

    Returns the fast states in terms of the slow ones and of some roots, and the equation of each
    state that is such a root. A root is named after its state, with `suffix`.
    """
    finder = Substitution(space.value, scales, space.per_cell)
    solved, left = finder.zeros(equations)
    found = attempt(lambda: finder.rational(left))
    if found is not None:
        solved, left = solved | found[0], found[1]
    formulas = attempt(lambda: finder.last_root(left)) if len(left) == 1 else None
    names = {z: space.new(f"{z}{suffix}", z in space.per_cell) if suffix else z for z in left}
    space.evaluate.known |= {name: space.evaluate(z) for z, name in names.items()}
    roots = {z: residual.xreplace(names) for z, residual in left.items()}
    space.implicit(
        {names[z]: residual for z, residual in roots.items()},
        formulas and {names[z]: formula for z, formula in formulas.items()},
    )
    manifold = {z: space.tidy(expr.xreplace(names)) for z, expr in solved.items()} | names
    return {z: manifold[z] for z in equations}, roots
