"""The numerics of a design. Arguments arrive checked."""
