"""Changing the members, and keeping what each holds in step with the log."""
