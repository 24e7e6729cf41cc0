"""Guzmán, Lekidis, Padiaditis, Carvalho and Morais: objectives under demand response."""
