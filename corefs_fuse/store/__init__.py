"""Segments and blocks on the hosts: format, encryption, placement, reading and writing.

docs/architecture.md defines the terms, and docs/codes.md symbols, strips and stripes. A `ref` is a
`SegmentRef`. An `index` is a block's place among the n, which the coding layer calls its `node`.
A block is *sound* unless it is known to be damaged, and a segment is *whole* with all n blocks.
"""
