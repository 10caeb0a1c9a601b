"""The linear-quadratic design of a large sparse plant, by solves with its sparse factors alone."""
