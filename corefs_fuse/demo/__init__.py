"""The demo, and the SSH hosts on loopback that it and the tests use."""
