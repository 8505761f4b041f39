"""Any plant as functions with derivatives, from CasADi, which compiled loops can run."""
