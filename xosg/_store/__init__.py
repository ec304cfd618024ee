"""Saving and opening states."""
