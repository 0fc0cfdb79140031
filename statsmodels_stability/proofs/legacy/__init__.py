"""Checkers that only files of earlier format versions need. Nothing else loads them."""
