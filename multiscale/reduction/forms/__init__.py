"""Changes from Model to Model that bring a model, as it is printed, into the form that is reduced.

Each keeps the solution as it is, and says what it did in the description of the new model.
"""
