"""What users get back: records, their mapping, and saving and verifying them."""

from .stability_results import StabilityResults

__all__ = ["StabilityResults"]  # Pickles of release 0.1.0 look for it here.
