"""The driver, and the three ways to run its step. It knows no method."""
