"""From a user's Dataset to tidy arrays of (time, member, field, point)."""
