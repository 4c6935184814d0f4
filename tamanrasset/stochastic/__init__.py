"""Epidemics in small populations: chain binomials, and the exact final size."""

from tamanrasset.stochastic.beta import Beta
from tamanrasset.stochastic.household import Household
from tamanrasset.stochastic.sizes import final_size

__all__ = ["Beta", "Household", "final_size"]
