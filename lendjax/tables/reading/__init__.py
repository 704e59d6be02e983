"""Cells into markets."""
