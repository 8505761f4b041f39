"""A period's totals, losses and results: rows are summed as they pass, and the sums are reconciled."""
