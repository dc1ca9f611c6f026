"""The methods: pure mathematics that knows nothing of how it is run."""
