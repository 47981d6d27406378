"""Hosts: places that keep files. Nothing here knows what the files mean."""
