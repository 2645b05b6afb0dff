"""ANCHOR for Mininet, and the pieces that run a whole deployment on one machine.

The node classes are in `anchor_mininet.nodes`; the other modules work without Mininet.
"""
