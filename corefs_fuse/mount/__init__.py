"""Processes that hold a volume open: the FUSE adapter, daemons and their control socket."""
