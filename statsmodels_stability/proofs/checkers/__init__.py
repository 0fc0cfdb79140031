"""One checker a certificate, each under its derivation."""
