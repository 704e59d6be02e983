"""Pickles that name `Design` and `Choice` in this module must keep loading."""

from lendjax.policy.design.result import Choice as Choice
from lendjax.policy.design.result import Design as Design
