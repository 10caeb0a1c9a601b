"""Polynomials: the monomial order, packed and sparse forms, and Taylor expansion."""
