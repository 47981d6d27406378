"""Keeping a volume whole and tidy: repair, scrub, garbage collection and changes of hosts."""
