"""The Gibbs sweep."""
