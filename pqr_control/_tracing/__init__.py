"""A user's function as an expression graph, found by calling it on symbols. `user_function` is the way in.

`calls` makes a trace, for which `branches` makes one call for each way through the function's branches. A symbol notes
all arithmetic and every comparison. The rest of what a function can do is accounted for by `domain` (operations that
raise), `memory` (what it keeps between calls), `chance` (random numbers and clocks) and `watcher` (errors that it
swallows, and tests of type or identity).
"""
