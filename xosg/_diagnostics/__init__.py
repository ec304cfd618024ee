"""Judging an emulator or an ensemble."""
