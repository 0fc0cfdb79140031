"""Settings, messages and process-wide state. Nothing here knows about regressions."""
