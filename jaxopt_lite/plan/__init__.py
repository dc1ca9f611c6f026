"""What is done around a solve: the task, its stages, their runner, and derivatives of answers."""
