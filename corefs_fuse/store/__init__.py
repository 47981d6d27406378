"""Segments and blocks on the hosts: format, encryption, placement, reading and writing."""
