"""Gomes, Melicio and Mendes: stochastic day-ahead bids for a fleet as one battery."""
