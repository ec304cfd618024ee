"""The path from a model to members."""
