"""A user's function as an expression, found by calling it on symbols.

`calls` is the way in. `branches` makes one call for each way through the function's branches, and merges them.
A symbol notes all arithmetic and every comparison. The rest of what a function can do is accounted for by `domain`
(operations that raise), `memory` (what it keeps between calls), `chance` (random numbers and clocks) and `watcher`
(errors that it swallows, and tests of type or identity).
"""
