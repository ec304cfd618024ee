"""The parameters that are drawn from, and drawing. Nothing here knows how they were estimated."""
