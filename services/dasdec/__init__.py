"""DASDEC places latency-bound services across a tree of datacenters, and migrates them as users move."""
