"""The path from a block of members to statistics."""
