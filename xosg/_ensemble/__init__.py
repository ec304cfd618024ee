"""From a user's Dataset to a tidy ensemble."""
