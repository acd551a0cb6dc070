"""Test the stated geometry against the readings, with no knowledge of the object, and mend it."""
