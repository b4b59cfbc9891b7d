"""Simulation in virtual time: the protocol itself over modelled links, and the centralised baselines."""
