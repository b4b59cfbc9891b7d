"""The doctor: what can be wrong with a tree, how to find it from outside, and what to do about it.

    faults, report             every fault with its advice, and what an examination found
    examination                asks a subtree to examine itself, for `dasdec doctor` and for the operator
    connection, sockets        why a datacenter cannot be reached: its name, the connection or TLS
    certificates, clocks       checks that a caller and a datacenter both make

A datacenter's own examination reads its links and its store, so that is in `node/doctor/`, which builds on these.
"""
