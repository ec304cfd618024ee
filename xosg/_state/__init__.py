"""What a state holds, and its formats."""
