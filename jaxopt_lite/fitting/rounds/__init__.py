"""Fits that take several solves: from plain least squares on, or until their weights settle."""
