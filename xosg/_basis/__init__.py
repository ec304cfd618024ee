"""Regions, their bases, and projecting on them."""
