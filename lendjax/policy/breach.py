"""Pickles that name `ReverseStress` in this module must keep loading."""

from lendjax.policy.reverse.result import ReverseStress as ReverseStress
