"""Files: `readers` say what a scan's files hold, and `writers` store results. Neither knows of `Scan`."""
