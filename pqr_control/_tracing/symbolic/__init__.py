"""A user's function as an expression, found by calling it on symbols.

`branches` is the way in. It makes one call for each way through the function's branches, and merges them.
"""
