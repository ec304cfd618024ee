"""What only states of formats 1 and 2 need. What it draws for a seed must never change."""
