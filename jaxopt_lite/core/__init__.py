"""What every layer shares: problems, bounds, stopping rules, statuses and results."""
