"""The space that the controls span, and the fixed effects and dummies within it."""
