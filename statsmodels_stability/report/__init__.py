"""Text, tables and plots, from plain data."""
