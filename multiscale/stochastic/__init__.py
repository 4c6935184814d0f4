"""The flows of a Model as random events on whole counts."""
