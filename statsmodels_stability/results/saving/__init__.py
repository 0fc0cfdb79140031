"""The saved forms of an audit."""
