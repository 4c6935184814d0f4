"""What an orbit cannot be followed through, each with its name and its explanation."""

from enum import Enum


class Obstacle(Enum):
    """The value is the name that users see, and the sentence that says what it means."""

    PAIR = (
        "complex pair crossing",
        "A complex pair of fast eigenvalues crosses the axis, at a Hopf point of the layer. The "
        "full model leaves later, by a delay that the equations at eps = 0 do not decide.",
    )
    FOLDED = (
        "folded singularity",
        "The slow flow meets the fold at a point where it does not push across it. Canards are "
        "possible there: solutions that go on along the repelling branch.",
    )
    CANARD = (
        "transcritical canard",
        "Two branches cross, and to first order nothing pushes the solution to either side. It "
        "may go on along the repelling branch, for a time that higher orders decide.",
    )
    THRESHOLD = (
        "unresolved threshold",
        "States that rest at 0 reach their threshold with no delay. They are not simply held "
        "there, and what they do next depends on terms in eps.",
    )
    CYCLE = (
        "layer ends on a cycle",
        "The fast motion keeps oscillating, so there is no branch to land on. Averaging is the "
        "method for that.",
    )
    ESCAPE = (
        "layer escapes",
        "The fast motion grows without bound or leaves the domain of the equations, so there is "
        "no branch to land on. Check the signs of the fast terms.",
    )
    SLIDING = (
        "layer slides on a switch",
        "The fast terms on both sides of a switch point at it, so the layer ends on the switch and "
        "not on a branch. Replace the switch by a smooth step.",
    )
    REPELLING = (
        "repelling branch",
        "The fast motion starts or ends on a branch that repels, and terms of the order of eps "
        "decide the side on which it leaves. Move the start a little.",
    )
    DEGENERATE = (
        "degenerate point",
        "The layer is not hyperbolic here, and the point is no simple fold or crossing of two "
        "branches. Move the start or a parameter a little.",
    )
    ENTANGLED = (
        "entangled delay",
        "States that rest at 0 start to grow, but they change sign or are fed by other such "
        "states. The entry-exit integral does not decide when or where they leave.",
    )
    STALLED = (
        "slow flow ends",
        "The slow solution blows up, leaves the domain of the equations, or slides on a switch. "
        "Try a horizon before then, or a smooth step in place of the switch.",
    )
    TOO_LONG = (
        "too many jumps",
        "The orbit has not closed, and the limit on its arcs or steps is reached. Jumps that "
        "shrink and crowd together do this. Try a horizon before then.",
    )


class Stopped(Exception):
    """Raised wherever an Obstacle is met. The walk keeps what it has up to there."""

    def __init__(self, obstacle: Obstacle) -> None:
        super().__init__(obstacle.value[0])
        self.obstacle = obstacle
