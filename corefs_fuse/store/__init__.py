"""Segments and the log on the hosts: format, encryption, placement, reading and writing."""
