"""The reports of the studies: one module of plots for each paper."""
