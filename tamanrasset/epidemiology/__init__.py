"""What the study says of HIV, at the model's own eps.

measures     prevalence, incidence and R_eff from a solution, by group or by any attribute
orders       the full model beside its reductions
steady       the exposures that give each group a steady prevalence
calibration  those for the survey's counts, their uncertainty, and the reductions' errors over it
scenarios    infections averted by a change of exposure
words        all of that in sentences and tables
drawings     and in figures
"""
