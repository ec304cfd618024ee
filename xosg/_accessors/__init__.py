"""Signatures, docstrings and delegation."""
