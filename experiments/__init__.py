"""What makes the figures and the numbers in the manual: `python -m experiments`."""
