"""Singular orbits: slow arcs on the critical manifold, joined by fast jumps.

    forms        the model in the form that is followed, or a refusal
    field        its fast and slow terms as functions of one vector
    stops        what cannot be followed, by name
    schedule     the times of events and switches
    groups       states that rest at exactly 0, and what feeds them
    holding      such a group, held at its threshold by an inflow
    branch       the geometry of the manifold at a point, and the slow flow on it
    arcs         one slow arc, up to whatever ends it
    layers       one fast jump, to where it lands
    exits        from the end of an arc to the start of a jump
    walk         arcs and jumps in turn, to the horizon
    closing      the period
    distance     the full model against the orbit, at one eps
    convergence  that distance as eps shrinks, and the verdict
    result       all of that, in the user's names and times
    curves       what its pictures are drawn from

docs/orbits.md has the mathematics.
"""
