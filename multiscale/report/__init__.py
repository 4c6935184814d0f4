"""Results as text, figures and standalone pages."""
