"""Giving back space that files no longer use."""
