"""SBML levels 2 and 3, through python-libsbml. docs/sbml.md says what is supported."""
