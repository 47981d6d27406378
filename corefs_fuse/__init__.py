"""corefs: one directory over several SSH accounts that survives losing some of them."""
