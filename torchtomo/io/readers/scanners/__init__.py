"""The folders that laboratory scanners write: numbered images, and a sidecar that holds the geometry."""
