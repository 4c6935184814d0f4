"""The trusted core. Each file checks one part of docs/proof.md, and `theorem` joins them.

Pieces, tubes, frames and factors come from outside, and nothing is assumed about them.
"""
