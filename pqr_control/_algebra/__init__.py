"""Polynomials: the monomial order, and their packed and sparse forms."""
