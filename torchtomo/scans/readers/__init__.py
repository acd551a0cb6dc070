"""Readers of file formats. Each returns a `RawScan`.

`opening` and `formats` choose the reader, in `containers`, `images`, `scanners` or `text`. `assembly` then completes
what it returns with the `options`. The other files here are what the readers share.
"""
