"""Curve fitting and its statistics."""
