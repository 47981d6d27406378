"""Erasure codes, the CORE recovery scheme and the download planner. Pure: no I/O."""
