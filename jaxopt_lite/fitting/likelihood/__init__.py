"""Fits by maximum likelihood: what they have beyond the parts that they share with curves."""
