"""The results that print and draw themselves, and the public functions that return them.

Each class here adds methods to a plain result. So what computes never imports `report`.
"""
