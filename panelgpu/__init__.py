"""Counterfactuals and confidence intervals for panels with staggered adoption."""
