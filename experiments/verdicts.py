"""Count the verdicts of `verify` on models whose truth is known by construction.

Each verdict that is wrong or inconclusive gets a line. The exit status is 1 if any is wrong, or if
over 5 % are inconclusive.

Example: python -m experiments.verdicts --only 17 204
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import multiscale
from experiments import manual
from experiments.known_truth import KINDS, case

CASES, MOST_INCONCLUSIVE = 320, 0.05
OUTCOMES = ("True, and holds", "False, and fails", "Inconclusive", "Wrong")


def outcome(number: int) -> tuple[str, str, str]:
    """The kind of a case, one of OUTCOMES, and the reason that was given."""
    drawn = case(number)
    result = multiscale.verify(drawn.model, against=drawn.against, eps=drawn.ladder)
    right = OUTCOMES[0] if drawn.is_true else OUTCOMES[1]
    found = right if right.endswith(result.verdict) else OUTCOMES[3]
    return drawn.kind, OUTCOMES[2] if result.verdict == "inconclusive" else found, result.reason


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", type=int, metavar="N", help="the numbers of cases")
    parser.add_argument("--workers", type=int, default=2, help="cases at a time")
    given = parser.parse_args()
    numbers = given.only or range(CASES)

    counts: Counter[tuple[str, str]] = Counter()
    with ProcessPoolExecutor(given.workers, get_context("spawn")) as pool:
        for number, (kind, found, reason) in zip(numbers, pool.map(outcome, numbers), strict=True):
            counts.update([(kind, found), ("All", found)])
            if found in OUTCOMES[2:]:
                print(f"{number}, {kind}: {found}: {reason}", flush=True)
    if not given.only:
        rows = ([kind, *(str(counts[kind, o]) for o in OUTCOMES)] for kind in (*KINDS, "All"))
        manual.table("verdicts", ["Kind", *OUTCOMES], rows)
    if counts["All", "Wrong"] or counts["All", "Inconclusive"] > MOST_INCONCLUSIVE * len(numbers):
        sys.exit(1)


if __name__ == "__main__":
    main()
