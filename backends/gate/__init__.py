"""The gate: a forced command that keeps a host's directory recoverable from its own clients.

These modules and the helper run on the host as one file, so they keep to the standard library of
Python 3.6, and to names that are unique among them.
"""
