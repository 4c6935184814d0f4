"""The loops that repeat the step. `choice.py` says which one a job gets."""
