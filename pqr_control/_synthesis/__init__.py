"""The calls that make a controller. Each checks its arguments, delegates, and wraps the result."""
