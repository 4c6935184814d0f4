"""The symbolic Model: expressions, flows and strata."""
