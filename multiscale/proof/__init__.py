"""A proof of Khalil's bound for one model, in ball arithmetic. docs/proof.md has the argument.

    core    checks a certificate. A theorem rests on this folder alone.
    search  finds a certificate, in floating point. A mistake there can only lose a proof.

`attempt` runs the two, and `result` is what it returns. Only `result` and `request` can be
imported without python-flint.
"""
