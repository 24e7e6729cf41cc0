"""Clairand, Rodríguez-García and Álvarez-Bel: smart charging with three customer products."""
