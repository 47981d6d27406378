"""Keeping every segment on enough hosts: repair, scrub, salvage and recoding.

*Scrub* finds damaged blocks, and *repair* rebuilds blocks from the others of their segment. Where
too few are left, *salvage* copies out the files that still read, and *recovery* looks for the rest
on restored hosts. `heal` runs these in their order.
"""
