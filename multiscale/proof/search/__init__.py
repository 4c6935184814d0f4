"""The search for a certificate. Nothing here is trusted: the core checks the result afresh."""
