"""Monte Carlo experiments, the optimal rule and site planning."""
