"""The causes that can limit a level, in the words of `Certificate.limited_by`."""

RATE = "v̇ < 0"
RIDGE = "v rising along rays"
DOMAIN = "the plant's domain"
NO_BOUND = "a point with no bound on v̇"
RADIUS = "the search radius"
BOUNDS = "the bounds"
INTERRUPT = "an interrupt"
TIMEOUT = "the timeout"
MEMORY = "memory"
WHOLE_BOX = "the box"
SMALLEST_CELLS = "the smallest cells"
NEAR_EQUILIBRIUM = "v̇ < 0 near the point"
EQUILIBRIUM_ERROR = "the operating point's error"

ADVICE = {
    TIMEOUT: "A longer timeout may prove more.",
    NEAR_EQUILIBRIUM: (
        "The quadratic part of v̇ is not shown to be negative definite. Give every state a weight in Q. A kink or\n"
        "a limit at the operating point, or a plant whose Jacobian is not the model's, can also cause this."
    ),
    EQUILIBRIUM_ERROR: "The plant drifts too much at the operating point. Find that point to more digits.",
}
