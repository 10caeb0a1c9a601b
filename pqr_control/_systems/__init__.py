"""Plants and controllers as python-control systems."""
