"""Readers of file formats. Each returns a `RawScan`, which `scans/assembly/` completes with the `options`.

`opening` and `formats` choose the reader, in `containers`, `images`, `scanners` or `text`. The other files here are
what the readers share.
"""
