"""What every part stands on: array types, seeds, limits, storage and validated tables."""
