"""The default method, one module for each of its parts."""
