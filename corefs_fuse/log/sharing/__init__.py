"""Several writers: taking turns through the hosts, or writing at once through a database."""
