"""Keeping a volume whole and tidy: repair, scrub, garbage collection and changes of hosts.

docs/architecture.md defines the terms. To *look* at a host is to ask it now, and not go by what is
known. Work `at_once` skips the waits that the settings ask for. `thorough` work is that of
`corefs gc` or of full hosts, which copies more to gain less than the background would.
"""
