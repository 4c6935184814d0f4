"""Groups of states that only multiply themselves, and their equations in logarithmic form.

The exposed and the infectious are such a group: while both are 0, so are their rates. In reaction
networks it is called a siphon (Angeli, De Leenheer and Sontag, 2007). A group can fall below the
smallest float and still come back. It is then written as y = exp(u) z, where z keeps its length
and u takes up all growth and decay.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from multiscale.model.strata import CellMap
from multiscale.solvers.arithmetic.graph import Node, upstream
from multiscale.solvers.numeric.equations import Equations, at_least, downstream, substituted
from multiscale.solvers.numeric.signs import ODD

# The search takes the square of the number of states, so it is not made among more than this.
MOST_STATES = 300
# u starts here and not at 0, so that its tolerance is never less than rtol.
FIRST_LOGARITHM = 1.0
# The field sees a group fall by this many factors of e at most, which is 1e-174. There its rates
# are linear in it to the last place, and dividing them by its scale cannot overflow.
DEEPEST = 400.0
# If a group starts below the first figure, where z.z would underflow, u takes up its smallness. It
# does so in multiples of the second, so that runs which differ by a nudge get the same.
TINY_START, SHIFT_UNIT = 1e-140, 10.0

_ZERO_WITH_FIRST = (*ODD, "negative", "abs", "sqrt", "sin", "tan", "divide", "power", "coupling")
_ZERO_WITH_ALL = ("add", "subtract", "minimum", "maximum")

# The names of the members of each group.
Groups = tuple[tuple[str, ...], ...]


def find_groups(equations: Equations, zeros: Iterable[Node]) -> Groups:
    """Smallest groups that share no state. `zeros` are the coefficients that are 0 in this run."""
    if len(equations.states) > MOST_STATES:
        return ()
    zeros = set(zeros)
    groups = []
    # What an event sets has no scale in common with the rest of its group.
    targets = {state for rule in equations.rules for state in (*rule.values, *rule.landed)}
    pool = _largest(equations, set(equations.states) - equations.algebraic - targets, zeros)
    while pool:
        group = pool
        for state in equations.states:
            if state in group:
                group = _largest(equations, group - {state}, zeros) or group
        groups.append(tuple(state.label for state in equations.states if state in group))
        pool = _largest(equations, pool - group, zeros)
    return tuple(groups)


def _largest(equations: Equations, states: set[Node], zeros: set[Node]) -> set[Node]:
    """The largest set among `states` whose rates are 0 when all its members are."""
    while states:
        vanishing = states | zeros
        for node in equations.nodes:
            flags = [arg in vanishing for arg in node.args]
            if (
                node.is_constant(0)
                or (node.kind == "multiply" and any(flags))
                or (node.kind in _ZERO_WITH_FIRST and flags[0])
                or (node.kind in _ZERO_WITH_ALL and all(flags))
                or (node.op == "where" and all(flags[1:]))
            ):
                vanishing.add(node)
        kept = {state for state in states if equations.rates[state] in vanishing}
        if kept == states:
            break
        states = kept
    return states


def logarithm_name(group: Sequence[str]) -> str:
    return f"logarithm of {group[0]}"


def with_logarithms(equations: Equations, groups: Groups, total: CellMap | None) -> Equations:
    """Each member stands for its z, and each group has a new state u. `total` adds up the cells.

    With F the rates over exp(u), the equations are u' = z.F / z.z and z' = F - u' z. Cells that
    do not pass the group on to each other each have a u of their own.
    """
    graph = equations.graph
    if total is not None:
        equations = replace(equations, links=[*equations.links, total])

    for names in groups:
        members = [graph.input(name) for name in names]
        logarithm = graph.input(logarithm_name(names))
        scale = graph.apply("exp", at_least(logarithm - FIRST_LOGARITHM, graph.constant(-DEEPEST)))
        in_each_cell = _stays_in_its_cell(equations, members)

        roots = [*equations.rates.values(), *(n for rule in equations.rules for n in rule.roots())]
        scaled = dict(zip(roots, substituted(roots, {z: scale * z for z in members}), strict=True))
        rules = tuple(rule.mapped(scaled.__getitem__) for rule in equations.rules)
        rates = {y: scaled[rate] for y, rate in equations.rates.items()}
        rates |= {z: rates[z] / scale for z in members}

        overlap = length = graph.constant(0.0)
        for z in members:
            terms = [z * rates[z], z * z]
            if z in equations.per_cell and not in_each_cell:
                terms = [graph.node("coupling", x, label=len(equations.links) - 1) for x in terms]
            overlap, length = overlap + terms[0], length + terms[1]
        growth = graph.apply("where", graph.apply("equal", length, 0.0), 0.0, overlap / length)

        rates |= {z: rates[z] - growth * z for z in members}
        equations = replace(equations, rates=rates, rules=rules)
        equations = equations.with_state(logarithm, growth, in_each_cell)
    return equations


def _stays_in_its_cell(equations: Equations, members: list[Node]) -> bool:
    """Whether the rates of a group vanish in any one cell in which the group does."""
    if not set(members) <= set(equations.per_cell):
        return False
    order = upstream(equations.rates[state] for state in members)
    couplings = [node for node in downstream(order, members) if node.op == "coupling"]
    opaque = {node: equations.graph.input(("other cells", node.number)) for node in couplings}
    rates = substituted([equations.rates[state] for state in members], opaque)
    alone = replace(equations, rates=dict(zip(members, rates, strict=True)))
    return _largest(alone, set(members), set()) == set(members)
