"""Results as plain text for a terminal, and the rows and sentences that pages share with it."""

import textwrap
from collections.abc import Sequence

from multiscale.analysis.verdict import Verdict
from multiscale.model.clock import shown_time
from multiscale.proof.result import Proof
from multiscale.report.advice import advice, percent
from multiscale.report.proof import TITLE, statements

WIDTH = 96
MARKS = {True: "yes", False: "NO", None: "?"}

Rows = list[list[str]]


def columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def wrapped(text: str, indent: int = 0) -> str:
    margin = " " * indent
    return textwrap.fill(
        text, WIDTH, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False
    )


def headline(result: Verdict) -> str:
    subject = f"'{result.against.name}' as a reduction" if result.against else "The reduction"
    verb = "is inconclusive" if result.verdict == "inconclusive" else result.verdict
    return f"{subject} {verb} on [{result.model.begin:g}, {result.model.time:g}]."


def outer_span(result: Verdict) -> str:
    """Where the outer error is measured."""
    model = result.model
    window = (result.t_b or 0.0) - model.begin
    if model.events:
        return f"from {window:.3g} after the start and after each event"
    return f"from t = {shown_time(model, window)}"


def error_rows(result: Verdict) -> Rows:
    """A header, a row for each eps, and the orders. An error at the noise floor is in brackets."""
    bounds = {kind: bound for kind, bound in result.bounds.items() if bound}

    def cell(error: float | None, floor: float | None) -> str:
        if error is None or floor is None:
            return "solve failed"
        return f"{error:.3e}" if error > floor else f"({error:.0e})"

    rows = [["eps", *bounds]]
    for i, eps in enumerate(result.eps):
        rows.append([f"{eps:.3g}", *(cell(b.errors[i], b.noise_floor[i]) for b in bounds.values())])
    missing = {k: "noise floor" if "floor" in b.finding else "-" for k, b in bounds.items()}
    return [
        *rows,
        [
            "order",
            *(missing[k] if b.order is None else f"{b.order:.2f}" for k, b in bounds.items()),
        ],
        ["expected", *(f"{b.expected_order:.3g}" for b in bounds.values())],
        [
            "constant",
            *("-" if b.constant is None else f"{b.constant:.3g}" for b in bounds.values()),
        ],
    ]


def conclusions(result: Verdict) -> list[str]:
    """What a user takes away, beside the verdict and its meaning at the model's own eps."""
    model, lines = result.model, []
    if result.error is not None:
        own, shares = model.parameters[model.small[0]], result.relative_errors
        line = f"At eps = {own:g}, with the layer added back, the error is {result.error:.3g}."
        if shares and shares[worst := max(shares, key=shares.__getitem__)] > 1e-6:
            line += f" Relative to a state's size that is {percent(shares[worst])}, in {worst}."
        lines.append(line)
    if result.largest_eps:
        lines.append(
            f"It stays within {result.tolerance:g}, in the model's units, for eps up to "
            f"{result.largest_eps:.3g}."
        )
    elif result.tolerance and result.verdict == "holds":
        lines.append(f"The tolerance {result.tolerance:g} is below what the solver can measure.")
    if result.verdict == "holds":
        stable = result.stability.searched_up_to is not None
        detail = result.stability.detail if stable else result.hypotheses[-1].detail
        lines.append(f"For all t: {result.all_time}. {detail}")
    return lines


def summary(result: Verdict) -> list[str]:
    """The paragraphs under the headline."""
    return [result.reason, *advice(result), *result.notes]


def verification_text(result: Verdict, proof: Proof | None = None) -> str:
    model = result.model
    reason, *rest = summary(result)
    top = "\n".join(map(wrapped, [f"{headline(result)} {reason}", *rest]))
    parts = [f"{model.name}: {model.size:,} states, order {result.order}\n{top}"]
    lines = ["Hypotheses (checked on numbers, not proved; the fifth is needed only for all t)"]
    for hypothesis in result.hypotheses:
        lines.append(f"  {hypothesis.number}  {MARKS[hypothesis.holds]:3}  {hypothesis.name}")
        if hypothesis.detail != result.reason and not hypothesis.detail.startswith("Not checked"):
            lines.append(wrapped(hypothesis.detail, 10))
    parts.append("\n".join(lines))
    if result.eps:
        parts.append(f"Largest errors (outer: {outer_span(result)})\n{columns(error_rows(result))}")
    parts.append("\n".join(map(wrapped, conclusions(result))))
    if proof:
        parts.append("\n".join([TITLE, *(wrapped(line, 2) for line in statements(model, proof))]))
    return "\n\n".join(filter(None, parts))
