"""The causes that can limit a level, in the words of `Certificate.limited_by`."""

RATE = "v̇ < 0"
RIDGE = "v rising along rays"
DOMAIN = "the plant's domain"
UNBOUNDED = "a point with no bound on v̇"
RADIUS = "the search radius"
TIMEOUT = "the timeout"
MEMORY = "memory"
AT_REST = "v̇ < 0 near the point"
NOT_AT_REST = "the operating point's error"

ADVICE = {
    TIMEOUT: "A longer timeout may prove more.",
    AT_REST: (
        "The quadratic part of v̇ is not shown to be negative definite. Give every state a weight in Q. A kink or\n"
        "a limit at the operating point, or a plant whose slopes are not the model's, can also cause this."
    ),
    NOT_AT_REST: "The plant drifts too much at the operating point. Find that point to more digits.",
}
