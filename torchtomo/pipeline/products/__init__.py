"""What people do with a result: measurements, surfaces, and a page to look through."""
