"""Tables and plots, for results of every kind."""
