"""Tables, sentences and plots made from records."""
