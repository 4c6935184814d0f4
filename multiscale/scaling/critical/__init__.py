"""Critical parameter values, after Goeke, Walcher and Zerz (2015)."""
