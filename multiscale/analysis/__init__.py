"""Whether a reduction is justified: hypotheses, error orders, equilibria and their stability."""
