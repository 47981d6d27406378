"""Keeping every segment on enough hosts: repair, scrub, salvage and recoding."""
