"""From a Model to its reduced Model. docs/method.md has the derivation."""
