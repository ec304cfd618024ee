"""Opening and fetching users' files."""
