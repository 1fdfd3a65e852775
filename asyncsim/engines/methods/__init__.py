"""What runs a method in plain Python."""
