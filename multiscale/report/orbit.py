"""A singular orbit as text, and the rows and sentences that its page shares with that."""

from typing import Any

import numpy as np

from multiscale.model.clock import shown_time
from multiscale.orbits.result import SingularOrbit
from multiscale.report.advice import percent
from multiscale.report.page import Section, fragment
from multiscale.report.text import Rows, columns, wrapped

# A table shows so many jumps, and so many states of each.
_JUMPS_SHOWN, _STATES_SHOWN = 12, 4
# The digits that are shown. The seventh is right for the first hundred arcs.
_DIGITS = 7


def headline(result: SingularOrbit) -> str:
    verb = "is inconclusive" if result.verdict == "inconclusive" else result.verdict
    return f"The singular orbit {verb} on [{result.model.begin:g}, {result.model.time:g}]."


def summary(result: SingularOrbit) -> list[str]:
    """The paragraphs under the headline."""
    return [result.reason, _course(result), *_at_own_eps(result), *result.notes]


def _course(result: SingularOrbit) -> str:
    count = len(result.jumps)
    line = f"It makes {f'{count:,}' if count else 'no'} jump{'' if count == 1 else 's'}."
    if result.period is not None:
        line += f" It closes, with the period {result.period:.{_DIGITS + 1}g}."
    return line


def _at_own_eps(result: SingularOrbit) -> list[str]:
    own = result.own_eps
    if own is None:
        return []
    line = (
        f"At the model's own eps = {own.eps:g}, the states are off by up to {percent(own.states)} "
        "of their sizes between the jumps"
    )
    line += f", and a jump is off by up to {own.lag:.2g} in time." if own.lag else "."
    if own.missed:
        line += f" The full model falls {own.missed:,} jump{'s' * (own.missed > 1)} short."
    return [line]


def _total(value: Any) -> float:
    return float(np.sum(value))


def jump_rows(result: SingularOrbit) -> Rows:
    """A header and the first jumps. A state that is per cell is shown as its total."""
    model, jumps = result.model, result.jumps[:_JUMPS_SHOWN]
    names = list(model.states)
    if len(names) > _STATES_SHOWN:
        moves = {n: max(abs(_total(j.after[n] - j.before[n])) for j in jumps) for n in names}
        chosen = sorted(names, key=moves.__getitem__, reverse=True)[:_STATES_SHOWN]
        names = [name for name in names if name in chosen]

    def change(before: Any, after: Any) -> str:
        first, second = (f"{_total(value):.{_DIGITS}g}" for value in (before, after))
        return first if first == second else f"{first} -> {second}"

    titles = [f"sum({name})" if np.ndim(jumps[0].before[name]) else name for name in names]
    rows = [["t", "kind", *titles]]
    for jump in jumps:
        time = shown_time(model, jump.time - model.begin, _DIGITS)
        rows.append([time, jump.kind, *(change(jump.before[n], jump.after[n]) for n in names)])
    return rows


def jumps_title(result: SingularOrbit) -> str:
    parts = []
    if len(result.jumps) > _JUMPS_SHOWN:
        parts.append(f"the first {_JUMPS_SHOWN}")
    if len(result.model.states) > _STATES_SHOWN:
        parts.append(f"the {_STATES_SHOWN} states that move most")
    return f"Jumps ({', and '.join(parts)}; the JSON has all)" if parts else "Jumps"


def error_rows(result: SingularOrbit) -> Rows:
    """A header, a row for each eps, and the orders."""
    rows = [["eps", "states", "lag", "error"]]
    for error in result.errors:
        lag = f"{error.missed} missed" if error.missed else f"{error.lag:.1e}" if error.lag else "-"
        total = f"{error.total:.1e}" if error.total > error.noise_floor else f"({error.total:.0e})"
        rows.append([f"{error.eps:.3g}", f"{error.states:.1e}", lag, total])
    return [
        *rows,
        ["order", "", "", "-" if result.order is None else f"{result.order:.2f}"],
        ["expected", "", "", result.expected_rate],
    ]


def orbit_text(result: SingularOrbit) -> str:
    model = result.model
    reason, *rest = summary(result)
    top = "\n".join(map(wrapped, [f"{headline(result)} {reason}", *rest]))
    parts = [f"{model.name}: {model.size:,} states\n{top}"]
    if result.jumps:
        parts.append(f"{jumps_title(result)}\n{columns(jump_rows(result))}")
    if result.errors:
        parts.append(f"The full model against the orbit\n{columns(error_rows(result))}")
    return "\n\n".join(parts)


def orbit_html(result: SingularOrbit) -> str:
    parts = [Section(f"{result.model.name}: {headline(result)}", summary(result))]
    if result.jumps:
        parts.append(Section(jumps_title(result), table=jump_rows(result)))
    if result.errors:
        parts.append(Section("The full model against the orbit", table=error_rows(result)))
    return fragment(parts)
