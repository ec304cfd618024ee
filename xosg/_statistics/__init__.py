"""What a batch of steps gives, and how two of those add. `statistics.py` is the way in."""
