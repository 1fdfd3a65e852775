"""What a scenario's `problem.kind` can name."""
