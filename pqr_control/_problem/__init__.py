"""What a design is about: the plant, the cost, and the solution of their linear part."""
