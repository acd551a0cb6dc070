"""Make a scan of a `RawScan` and the options, whatever the format: its layout, angles, beam and line integrals."""
